// Functions that build elements. A string always becomes a text node and is never parsed as HTML,
// which the page's Content Security Policy also enforces.

const isPresent = (value) => Boolean(value) || value === 0;

function configure(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (isPresent(value)) element.setAttribute(name, value === true ? "" : value);
  }
  return setChildren(element, children);
}

/** Replace the element's children. Nested arrays are flattened, and false or null is skipped. */
export function setChildren(element, ...children) {
  element.replaceChildren();
  for (const child of children.flat(Infinity)) {
    if (isPresent(child)) element.append(child);
  }
  return element;
}

/** Create an HTML element, as in h("p.muted", { title }, "text"). The attributes are optional. */
export function h(tagAndClasses, ...children) {
  const [tag, ...classes] = tagAndClasses.split(".");
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  const element = document.createElement(tag);
  return configure(element, { class: classes.join(" "), ...attributes }, children);
}

export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  return configure(element, attributes, children);
}

export const link = (href, ...content) => h("a", { href }, content);
export const linkButton = (href, label) => h("a.button", { href }, label);
export const muted = (...content) => h("span.muted", content);
export const placeholder = (...content) => h("p.placeholder", content);
export const errorMessage = (text) => h("p.error", { role: "alert" }, text);
export const row = (...content) => h("div.row", content);
export const section = (title, ...content) => h("section", h("h2", title), content);
export const heading = (title, ...buttons) => h("div.heading", h("h1", title), row(buttons));
export const twoLines = (first, second) => [h("div", first), second && h("div.muted", second)];

// The states that give a badge each colour. Any other state has the colour "waiting".
const STATES_BY_TONE = {
  good: "good done ready committed sent completed accepted released applied ok fetched".split(" "),
  bad: "bad outdated failed refused expired rejected aborted discontinued".split(" "),
  plain: "plain cancelled withdrawn withheld declined waived origin scheduled".split(" "),
};

/** Create a coloured label. `state` chooses the colour, and may also be the name of a tone. */
export function badge(text, state = text) {
  const tone = Object.keys(STATES_BY_TONE).find((name) => STATES_BY_TONE[name].includes(state));
  return h(`span.badge.${tone ?? "waiting"}`, text);
}

function columnClass(title) {
  if (title.startsWith("#")) return ".number";
  return title === "Actions" ? ".actions" : "";
}

/**
 * Create a table with a row for each item. `columns` maps each column's title to a function that
 * returns an item's cell. A title that starts with # marks a column of numbers.
 */
export function table(items, columns, textIfEmpty) {
  if (!items.length) return textIfEmpty && placeholder(textIfEmpty);
  const titles = Object.keys(columns);
  const headerCell = (title) =>
    h(`th${columnClass(title)}`, { scope: "col" }, title.replace(/^#/, ""));
  const cell = (item, title) => h(`td${columnClass(title)}`, [columns[title](item)]);
  const tableRow = (item) =>
    h(
      "tr",
      titles.map((title) => cell(item, title)),
    );
  const head = h("thead", h("tr", titles.map(headerCell)));
  return h("div.scroll", h("table", head, h("tbody", items.map(tableRow))));
}

/** Return a note if a list has reached its limit, and false otherwise. */
export function limitNote(items, limit) {
  const text = `Only ${limit} results are shown. Narrow the search to see others.`;
  return items.length >= limit && h("p.muted", text);
}

/** Show the old and the new value of an attribute. */
export function valueChange(name, oldValue, newValue) {
  return h("div", `${name}: `, h("del", oldValue), " → ", h("ins", newValue));
}
