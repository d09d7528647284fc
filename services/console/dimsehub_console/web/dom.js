// Elements. A string only ever becomes a text node; the page's policy refuses to parse one as HTML.

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value || value === 0) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

/** Children may be nested in lists, and those that are false or missing are left out. */
export function fill(element, ...children) {
  element.replaceChildren();
  for (const child of children.flat(Infinity)) if (child || child === 0) element.append(child);
  return element;
}

/** As in h("p.quiet", {title}, "text"). The attributes may be left out. */
export function h(kind, ...children) {
  const [tag, ...classes] = kind.split(".");
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  return filled(document.createElement(tag), { class: classes.join(" "), ...attributes }, children);
}

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const link = (href, ...content) => h("a", { href }, content);
export const quiet = (...content) => h("span.quiet", content);
export const nothing = (...content) => h("p.nothing", content);
export const problem = (text) => h("p.problem", { role: "alert" }, text);
export const row = (...content) => h("div.row", content);
export const section = (title, ...content) => h("section", h("h2", title), content);
export const heading = (title, ...tools) => h("div.heading", h("h1", title), row(tools));
export const twoLines = (first, second) => [h("div", first), second && h("div.quiet", second)];

const TONES = {
  good: "done ready committed sent completed accepted released applied ok",
  bad: "failed refused expired rejected aborted discontinued",
  plain: "cancelled withdrawn withheld waived origin scheduled",
};

export function badge(text, state = text) {
  const tone = Object.keys(TONES).find((each) => `${each} ${TONES[each]}`.split(" ").includes(state));
  return h(`span.badge.${tone ?? "waiting"}`, text);
}

/** `columns` has a function for each heading. A heading that starts with # is over numbers. */
export function table(rows, columns, whenEmpty) {
  if (!rows.length) return whenEmpty && nothing(whenEmpty);
  const names = Object.keys(columns);
  const kind = (name) => (name.startsWith("#") ? ".number" : name === "Actions" ? ".actions" : "");
  const headings = names.map((name) => h(`th${kind(name)}`, { scope: "col" }, name.replace(/^#/, "")));
  const cells = (each) => names.map((name) => h(`td${kind(name)}`, [columns[name](each)]));
  const body = h("tbody", rows.map((each) => h("tr", cells(each))));
  return h("div.scroll", h("table", h("thead", h("tr", headings)), body));
}

export const cutShort = (rows, limit) =>
  rows.length >= limit && h("p.quiet", `Only ${limit} are shown. Narrow the search to see others.`);
