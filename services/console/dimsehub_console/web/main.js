// The entry point: signing in, the menu, the colour theme, and the choice of a page by its URL.

import { isAllowed, pageUrl, post, requestOne, session } from "./api.js";
import { auditPage } from "./audit.js";
import { button, input, navigate } from "./controls.js";
import { errorMessage, h, heading, link, muted, placeholder, setChildren } from "./dom.js";
import { dosePage } from "./dose.js";
import { examPage } from "./exam.js";
import { examsPage } from "./exams.js";
import { filmsPage } from "./films.js";
import { hl7Page } from "./hl7.js";
import { mediaPage } from "./media.js";
import { overviewPage } from "./overview.js";
import { peerPage, peersPage } from "./peers.js";
import { queuesPage } from "./queues.js";
import { rejectedPage } from "./rejected.js";
import { remotePage } from "./remote.js";
import { viewerPage } from "./viewer.js";
import { worklistPage } from "./worklist.js";

// The pages, by their names in the URL. `render` receives the URL's parameters.
// A page with a `parent` has no menu entry of its own. The menu hides a page whose `route` the
// user's role is not allowed to call.
const PAGES = {
  overview: { title: "Overview", render: overviewPage },
  exams: { title: "Exams", render: examsPage },
  exam: { title: "Exam", render: examPage, parent: "exams" },
  viewer: { title: "Viewer", render: viewerPage, parent: "exams" },
  remote: { title: "Search an archive", render: remotePage, parent: "exams" },
  rejected: { title: "Rejected studies", render: rejectedPage, parent: "exams" },
  worklist: { title: "Worklist", render: worklistPage },
  hl7: { title: "HL7", render: hl7Page, route: "worklist/hl7-messages" },
  queues: { title: "Queues", render: queuesPage },
  films: { title: "Films", render: filmsPage },
  media: { title: "Media", render: mediaPage },
  dose: { title: "Dose", render: dosePage },
  peers: { title: "Peers", render: peersPage },
  peer: { title: "Peer", render: peerPage, parent: "peers" },
  audit: { title: "Audit", render: auditPage, route: "console/audit" },
};
const NOT_FOUND = {
  title: "Page not found",
  render: () => [heading("Page not found"), placeholder(link("#/", "Go to the overview"))],
};

const header = document.querySelector("header");
const main = document.querySelector("main");

function showPage() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)/);
  const name = !path || path === "expired" ? "overview" : path;
  const page = Object.hasOwn(PAGES, name) ? PAGES[name] : NOT_FOUND;
  const focusedField = main.contains(document.activeElement) && document.activeElement.name;

  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  document.title = `${page.title} · ${session.ae_title}`;
  for (const menuLink of header.querySelectorAll("nav a")) {
    menuLink.ariaCurrent = menuLink.hash === pageUrl(page.parent ?? name) ? "page" : null;
  }
  setChildren(main, page.render(Object.fromEntries(new URLSearchParams(query))));

  const selector = focusedField ? `[name="${CSS.escape(focusedField)}"]` : "[autofocus]";
  const target = main.querySelector(selector) ?? main;
  target.focus({ preventScroll: true });
}

function switchTheme() {
  const { dataset } = document.documentElement;
  const systemTheme = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  dataset.theme = (dataset.theme || systemTheme) === "dark" ? "light" : "dark";
  localStorage.theme = dataset.theme;
}

/** Create the exam search of the header. The key / moves the focus to it. */
function quickSearch() {
  const field = h("input", {
    type: "search",
    "aria-label": "Find an exam",
    placeholder: "Find an exam  /",
  });
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.closest("input, textarea, select, dialog")) return;
    event.preventDefault();
    field.focus();
  });
  function submit(event) {
    event.preventDefault();
    navigate(pageUrl("exams", { text: field.value.trim() }));
    field.value = "";
  }
  return h("form", { role: "search", onsubmit: submit }, field);
}

async function signOut() {
  await post("sign-out");
  location.reload();
}

function showHeader() {
  const menuLinks = Object.entries(PAGES)
    .filter(([, page]) => !page.parent && (!page.route || isAllowed(page.route)))
    .map(([name, page]) => link(pageUrl(name), page.title));
  setChildren(
    header,
    button("Skip to the content", () => main.focus(), "skip"),
    h("a.brand", { href: "#/" }, h("img", { src: "web/icon.svg", alt: "" }), session.ae_title),
    quickSearch(),
    h("nav", menuLinks),
    h(
      "div.user",
      muted(`${session.name} · ${session.role}`),
      button("Switch theme", switchTheme),
      button("Sign out", signOut),
      muted(link("docs", "API"), ` · dimsehub ${session.version}`),
    ),
  );
}

function showSignIn() {
  const isExpired = location.hash === "#/expired";
  const status = h("div", isExpired && errorMessage("That link has expired or is invalid."));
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
    h("p", "Enter a token, or run ", h("code", "dimsehub console"), " to get a sign-in link."),
    input("Token", "token", { type: "password", required: true, autocomplete: "current-password" }),
    status,
    h("button.primary", "Sign in"),
  );
  setChildren(main, form);
  form.token.focus();
}

if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;
try {
  Object.assign(session, await requestOne("console/session"));
  showHeader();
  showPage();
  addEventListener("hashchange", showPage);
} catch (error) {
  if (error.status === 401) showSignIn();
  else setChildren(main, errorMessage(error.message));
}
