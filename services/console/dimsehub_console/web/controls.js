// Notices, buttons, form fields, search forms and dialogs.
//
// A `route` here is the name of an HTTP API call, such as "storage/send". It has nothing to do with
// the routes that forward DICOM instances.

import { isAllowed, pageUrl, requestOne } from "./api.js";
import { errorMessage, h, muted, row, setChildren } from "./dom.js";
import { refresh } from "./live.js";

const NOTICE_DURATION_MS = 6000;

/** Show a notice in a corner of the window. An error stays until the user closes it. */
export function notify(text, isError = false) {
  const close = h("button", { "aria-label": "Close", onclick: () => notice.remove() }, "×");
  const notice = h(`div.notice.${isError ? "bad" : "good"}`, h("span", text), close);
  document.getElementById("notices").append(notice);
  if (!isError) setTimeout(() => notice.remove(), NOTICE_DURATION_MS);
}

/** Create a button. If `onClick` returns a string or throws an error, that becomes a notice. */
export function button(label, onClick, style = "plain") {
  const element = h(`button.${style}`, { type: "button" }, label);
  element.addEventListener("click", async () => {
    if (element.ariaBusy) return;
    element.ariaBusy = "true"; // not `disabled`, since a disabled button loses the focus
    try {
      const result = await onClick();
      if (typeof result === "string") notify(result);
    } catch (error) {
      notify(error.message, true);
    }
    element.ariaBusy = null;
  });
  return element;
}

/** Create a button if the user's role may call the API route, and return false otherwise. */
export function actionButton(route, label, onClick, style) {
  return isAllowed(route) && button(label, onClick, style);
}

/** Create a button that sends one request and then refreshes the page. */
export function requestButton(route, label, request, style) {
  async function send() {
    await requestOne(route, request).finally(refresh);
    return `${label}: done.`;
  }
  return actionButton(route, label, send, style);
}

/** Create the buttons for the remedies that the hub proposes. The first button is primary. */
export function remedyButtons(remedies) {
  // A remedy's field `question` holds the body of the request to send to its API route.
  return row(
    remedies.map(({ route, label, question: request }, index) =>
      requestButton(route, label, request, index === 0 ? "primary" : "plain"),
    ),
  );
}

function labelledField(label, control, hint) {
  return h("div.field", h("label", h("span", label), control), hint && muted(hint));
}

export function input(label, name, { hint, ...attributes } = {}) {
  return labelledField(label, h("input", { name, autocomplete: "off", ...attributes }), hint);
}

export function textArea(label, name, value, hint) {
  return labelledField(label, h("textarea", { name, rows: 5, spellcheck: "false" }, value), hint);
}

export function checkbox(label, name, checked = false) {
  return h("label.checkbox", h("input", { type: "checkbox", name, checked }), label);
}

/** Create a drop-down list. Each choice is either a value or a pair [value, text]. */
export function select(label, name, choices, selectedValue, hint) {
  const options = choices.map((choice) => {
    const [value, text] = Array.isArray(choice) ? choice : [choice, choice];
    const isSelected = value === selectedValue;
    return new Option(text, value, isSelected, isSelected);
  });
  return labelledField(label, h("select", { name, "aria-label": label }, options), hint);
}

/** Create the two date fields of a search form. */
export function dateRangeFields(since, until) {
  return [
    input("From", "since", { type: "date", value: since }),
    input("To", "until", { type: "date", value: until }),
  ];
}

function fieldValue(field) {
  if (field.type === "checkbox") return field.checked;
  if (field.type === "file") return [...field.files];
  return field.value.trim();
}

/** Return the values of a form's enabled fields, by their names. */
function formValues(form) {
  const fields = [...form.elements].filter((field) => field.name && !field.matches(":disabled"));
  return Object.fromEntries(fields.map((field) => [field.name, fieldValue(field)]));
}

/** Create a search form. It puts its values in the URL, so that Back and Reload keep them. */
export function searchForm(page, fields, fixedParameters = {}, submitLabel = "Search") {
  function submit(event) {
    event.preventDefault();
    const entries = Object.entries(formValues(event.target)).filter(([, value]) => value !== false);
    navigate(pageUrl(page, { ...fixedParameters, ...Object.fromEntries(entries) }));
  }
  return h("form.filters", { onsubmit: submit }, fields, h("button.primary", submitLabel));
}

/** Go to a page, or refresh it if it is already shown. */
export function navigate(url) {
  if (url === location.hash) refresh();
  else location.hash = url;
}

function openDialog(title, content) {
  const dialog = h("dialog", { "aria-label": title }, h("h2", title), content);
  document.body.append(dialog);
  dialog.addEventListener("close", () => dialog.remove());
  dialog.showModal();
  return dialog;
}

/** Open a dialog that only shows information. */
export function infoDialog(title, ...content) {
  const close = h("form.buttons", { method: "dialog" }, h("button", "Close"));
  openDialog(title, [content, close]).classList.add("wide");
}

/**
 * Open a dialog with a form.
 *
 * `onSubmit` receives the form's values, and a function that shows progress in the dialog. If
 * `onSubmit` throws an error or returns false, the dialog stays open and keeps the user's input.
 * The returned promise resolves to the result of `onSubmit`, or to false if the user cancels.
 */
export function formDialog(title, content, submitLabel, onSubmit, submitStyle = "primary") {
  const { promise, resolve } = Promise.withResolvers();
  const status = h("div", { role: "status" });
  const submitButton = h(`button.${submitStyle}`, submitLabel);
  const cancelButton = h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const showProgress = (...progress) => setChildren(status, progress);
  let isBusy = false;

  function setBusy(value) {
    isBusy = value;
    submitButton.ariaBusy = isBusy ? "true" : null;
    cancelButton.textContent = isBusy ? "Hide" : "Cancel"; // closing does not stop the request
  }

  async function submit(event) {
    event.preventDefault();
    if (isBusy) return;
    setBusy(true);
    setChildren(status);
    try {
      const result = await onSubmit(formValues(event.target), showProgress);
      if (result !== false) {
        resolve(result ?? true);
        dialog.close();
        refresh();
      }
    } catch (error) {
      if (dialog.open) setChildren(status, errorMessage(error.message));
      else notify(error.message, true);
    }
    setBusy(false);
    if (!dialog.open) resolve(false);
  }

  const buttons = h("div.buttons", cancelButton, submitButton);
  const dialog = openDialog(title, h("form", { onsubmit: submit }, content, status, buttons));
  dialog.addEventListener("close", () => {
    if (!isBusy) resolve(false);
  });
  return promise;
}
