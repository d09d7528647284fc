// Buttons, fields, filters and dialogs.

import { askOne, may, pageOf } from "./api.js";
import { fill, h, problem, quiet, row } from "./dom.js";
import { refresh } from "./live.js";

export function notify(text, isBad = false) {
  const close = h("button", { "aria-label": "Close", onclick: () => notice.remove() }, "×");
  const notice = h(`div.notice.${isBad ? "bad" : "good"}`, h("span", text), close);
  document.getElementById("notices").append(notice);
  if (!isBad) setTimeout(() => notice.remove(), 6000);
}

/** The work may return what to tell the user. */
export function button(label, work, kind = "plain") {
  const element = h(`button.${kind}`, { type: "button" }, label);
  element.addEventListener("click", async () => {
    if (element.ariaBusy) return;
    element.ariaBusy = "true"; // a disabled button would lose the focus
    try {
      const said = await work();
      if (typeof said === "string") notify(said);
    } catch (error) {
      notify(error.message, true);
    }
    element.ariaBusy = null;
  });
  return element;
}

/** A button for those whose role may use the route. */
export const action = (route, ...rest) => may(route) && button(...rest);

/** A button that makes one call. */
export const remedy = ({ label, route, question }, kind) =>
  action(route, label, () => askOne(route, question).finally(refresh).then(() => `${label}: done.`), kind);

export const remedies = (all) => row(all.map((each, index) => remedy(each, index ? "plain" : "main")));

const labelled = (label, control, hint) =>
  h("div.field", h("label", h("span", label), control), hint && quiet(hint));

export const input = (label, name, { hint, ...attributes } = {}) =>
  labelled(label, h("input", { name, autocomplete: "off", ...attributes }), hint);

export const textArea = (label, name, value, hint) =>
  labelled(label, h("textarea", { name, rows: 5, spellcheck: "false" }, value), hint);

export const check = (label, name, checked = false) =>
  h("label.check", h("input", { type: "checkbox", name, checked }), label);

/** Each choice is a value, or a value and its label. */
export function select(label, name, choices, chosen, hint) {
  const options = choices
    .map((each) => (Array.isArray(each) ? each : [each, each]))
    .map(([value, text]) => new Option(text, value, value === chosen, value === chosen));
  return labelled(label, h("select", { name, "aria-label": label }, options), hint);
}

export function valuesOf(form) {
  const valueOf = (field) => {
    if (field.type === "checkbox") return field.checked;
    return field.type === "file" ? [...field.files] : field.value.trim();
  };
  const fields = [...form.elements].filter((each) => each.name && !each.matches(":disabled"));
  return Object.fromEntries(fields.map((each) => [each.name, valueOf(each)]));
}

/** Its values go into the address, so that Back and Reload keep them. */
export function filters(page, fields, fixed = {}, label = "Search") {
  const submit = (event) => {
    event.preventDefault();
    const values = Object.entries(valuesOf(form)).filter(([, value]) => value !== false);
    go(pageOf(page, { ...fixed, ...Object.fromEntries(values) }));
  };
  const form = h("form.filters", { onsubmit: submit }, fields, h("button.main", label));
  return form;
}

export function go(address) {
  if (address === location.hash) refresh();
  else location.hash = address;
}

function open(title, content) {
  const element = h("dialog", { "aria-label": title }, h("h2", title), content);
  document.body.append(element);
  element.addEventListener("close", () => element.remove());
  element.showModal();
  return element;
}

/** A dialog that only shows something. */
export function show(title, ...content) {
  const close = h("form.buttons", { method: "dialog" }, h("button", "Close"));
  open(title, [content, close]).classList.add("wide");
}

/**
 * A dialog with a form. `work` gets its values and a function that shows progress. It stays open,
 * with all that was typed, if the work fails or returns false. Resolves to what the work returned.
 */
export function dialog(title, content, label, work, kind = "main") {
  const { promise, resolve } = Promise.withResolvers();
  const status = h("div", { role: "status" });
  const confirm = h(`button.${kind}`, label);
  const cancel = h("button", { type: "button", onclick: () => element.close() }, "Cancel");
  let isWorking = false;

  async function submit(event) {
    event.preventDefault();
    if (isWorking) return;
    [isWorking, confirm.ariaBusy, cancel.textContent] = [true, "true", "Hide"];
    fill(status);
    try {
      const outcome = await work(valuesOf(event.target), (...said) => fill(status, said));
      if (outcome !== false) {
        resolve(outcome ?? true);
        element.close();
        refresh();
      }
    } catch (error) {
      if (element.open) fill(status, problem(error.message));
      else notify(error.message, true);
    }
    [isWorking, confirm.ariaBusy, cancel.textContent] = [false, null, "Cancel"];
    if (!element.open) resolve(false);
  }

  const buttons = h("div.buttons", cancel, confirm);
  const element = open(title, h("form", { onsubmit: submit }, content, status, buttons));
  element.addEventListener("close", () => isWorking || resolve(false));
  return promise;
}
