// Signing in and out, and returning afterwards to the address that the user had asked for.

import { post } from "./api.js";
import { input } from "./controls.js";
import { errorMessage, h, muted, setChildren } from "./dom.js";

// The address names a problem only by its code, so that a link cannot put its own text here.
const PROBLEMS = new Map([
  [
    "no-role",
    "Your account has no access to this hub, because none of its groups has a role here. " +
      "Ask the PACS administrator for access.",
  ],
  ["failed", "The sign-in failed. Try again. An administrator finds the reason in the audit trail."],
  ["unavailable", "The identity provider is unavailable. Try again later, or use a token."],
  [
    "still-signed-in",
    "You are signed out of the hub, but the identity provider is unavailable and may still " +
      "know you. Close the browser to sign out there too.",
  ],
]);
const RETURN_KEY = "dimsehub-return-to";

function currentAddress() {
  const [, page, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)/);
  return { page, parameters: new URLSearchParams(query) };
}

/**
 * Return the URL of a path below the viewer's address, or null for anything else.
 *
 * Any site can link here, so this must lead neither to another site nor to a download of the API.
 */
function viewerUrl(path) {
  const viewer = new URL("ohif", location.href);
  if (!URL.canParse(path, location.href)) return null;
  const url = new URL(path, location.href);
  const isViewer = `${url.pathname}/`.startsWith(`${viewer.pathname}/`);
  return url.origin === viewer.origin && isViewer ? url : null;
}

/**
 * Go on to where the user wanted to be before signing in.
 *
 * Return true if that is outside this page: in OHIF, to which an EHR has linked.
 */
export function continueAfterSignIn() {
  if (["signed-in", "sign-in"].includes(currentAddress().page)) {
    history.replaceState(null, "", sessionStorage.getItem(RETURN_KEY) || "#/");
  }
  sessionStorage.removeItem(RETURN_KEY);
  const { page, parameters } = currentAddress();
  if (page !== "continue") return false;
  const target = viewerUrl(parameters.get("to") ?? "");
  history.replaceState(null, "", "#/");
  if (!target) return false;
  location.replace(target);
  return true;
}

export async function signOut() {
  const response = await post("sign-out");
  const next = response.status === 204 ? null : new URL((await response.json()).next);
  if (next) location.assign(next);
  if (!next || next.href.startsWith(location.href.split("#")[0] + "#")) location.reload();
}

function providerButtons(url, offersOtherAccount) {
  return [
    h("a.button.primary", { href: url }, "Sign in with your hospital account"),
    offersOtherAccount && h("a.button", { href: `${url}?account=other` }, "Use another account"),
    muted("Or use a token of this hub."),
  ];
}

export async function showSignIn(main) {
  const { page, parameters } = currentAddress();
  const problem = parameters.get("problem");
  if (!["signed-in", "sign-in", "expired"].includes(page)) {
    sessionStorage.setItem(RETURN_KEY, location.hash);
  }
  const message = page === "expired" ? "That link has expired or is invalid." : PROBLEMS.get(problem);
  const status = h("div", message && errorMessage(message));
  const { provider_url: providerUrl } = await (await fetch("sign-in/options")).json();

  async function submit(event) {
    event.preventDefault();
    // An HTTP header may contain only ASCII. Every valid token is ASCII too.
    const token = event.target.token.value.trim().replace(/[^ -~]/g, "?");
    try {
      await post("sign-in", "", { Authorization: `Bearer ${token}` });
      location.reload();
    } catch (error) {
      setChildren(status, errorMessage(error.message));
    }
  }

  const form = h(
    "form.sign-in",
    { onsubmit: submit },
    h("h1", "Sign in to dimsehub"),
    status,
    providerUrl
      ? providerButtons(providerUrl, problem === "no-role")
      : h("p", "Enter a token, or run ", h("code", "dimsehub console"), " to get a sign-in link."),
    input("Token", "token", { type: "password", required: true, autocomplete: "current-password" }),
    h(providerUrl ? "button" : "button.primary", "Sign in"),
  );
  setChildren(main, form);
  (form.querySelector("a") ?? form.token).focus();
}
