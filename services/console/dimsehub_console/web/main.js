// The entry point: the menu, the colour theme, and the choice of a page by its URL.

import { isAllowed, pageUrl, requestOne, session } from "./api.js";
import { auditPage } from "./audit.js";
import { button, navigate } from "./controls.js";
import { errorMessage, h, heading, link, muted, placeholder, setChildren } from "./dom.js";
import { dosePage } from "./dose.js";
import { examPage } from "./exam.js";
import { examsPage } from "./exams.js";
import { filmsPage } from "./films.js";
import { hl7Page } from "./hl7.js";
import { mediaPage } from "./media.js";
import { overviewPage } from "./overview.js";
import { peerPage, peersPage } from "./peers.js";
import { priorsPage } from "./priors.js";
import { pullPage, pullsPage } from "./pulls.js";
import { queuesPage } from "./queues.js";
import { rejectedPage } from "./rejected.js";
import { remotePage } from "./remote.js";
import { researchPage } from "./research.js";
import { routesPage } from "./routes.js";
import { continueAfterSignIn, showSignIn, signOut } from "./sign_in.js";
import { viewerPage } from "./viewer.js";
import { worklistPage } from "./worklist.js";

// The pages, by their names in the URL. `render` receives the URL's parameters.
// A page with a `parent` has no menu entry of its own. A page is shown only to a user whose role
// may call its `route`.
const PAGES = {
  overview: { title: "Overview", render: overviewPage, route: "console/overview" },
  exams: { title: "Exams", render: examsPage, route: "console/exams" },
  exam: { title: "Exam", render: examPage, route: "console/exams", parent: "exams" },
  viewer: { title: "Viewer", render: viewerPage, route: "storage/picture", parent: "exams" },
  remote: {
    title: "Search an archive",
    render: remotePage,
    route: "console/remote-find",
    parent: "exams",
  },
  rejected: {
    title: "Rejected studies",
    render: rejectedPage,
    route: "storage/rejected",
    parent: "exams",
  },
  worklist: { title: "Worklist", render: worklistPage, route: "worklist/orders" },
  priors: { title: "Priors", render: priorsPage, route: "storage/prefetches", parent: "worklist" },
  hl7: { title: "HL7", render: hl7Page, route: "worklist/hl7-messages" },
  queues: { title: "Queues", render: queuesPage, route: "console/queues" },
  pulls: { title: "Pulls", render: pullsPage, route: "storage/pulls", parent: "queues" },
  pull: { title: "Pull", render: pullPage, route: "storage/pull", parent: "queues" },
  films: { title: "Films", render: filmsPage, route: "print/films" },
  media: { title: "Media", render: mediaPage, route: "media/list" },
  research: { title: "Research", render: researchPage, route: "media/research-exports" },
  dose: { title: "Dose", render: dosePage, route: "storage/doses" },
  peers: { title: "Peers", render: peersPage, route: "console/peers" },
  peer: { title: "Peer", render: peerPage, route: "console/peers", parent: "peers" },
  routes: { title: "Routes", render: routesPage, route: "storage/routes", parent: "peers" },
  audit: { title: "Audit", render: auditPage, route: "console/audit" },
};
const NOT_FOUND = noticePage("Page not found", "There is no page at this address.");
const NOT_ALLOWED = noticePage(
  "Page not available",
  "Your role may not use this page, or the hub does not run its service.",
);

const header = document.querySelector("header");
const main = document.querySelector("main");

function noticePage(title, text) {
  return { title, render: () => [heading(title), placeholder(text, " ", link("#/", "Start again"))] };
}

/** Return the name of the first page that the user may see. */
function startPage() {
  return Object.keys(PAGES).find((name) => isAllowed(PAGES[name].route)) ?? "overview";
}

function pageNamed(name) {
  if (!Object.hasOwn(PAGES, name)) return NOT_FOUND;
  return isAllowed(PAGES[name].route) ? PAGES[name] : NOT_ALLOWED;
}

function showPage() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)/);
  const name = !path || path === "expired" ? startPage() : path;
  const page = pageNamed(name);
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

function showHeader() {
  const menuLinks = Object.entries(PAGES)
    .filter(([, page]) => !page.parent && isAllowed(page.route))
    .map(([name, page]) => link(pageUrl(name), page.title));
  setChildren(
    header,
    button("Skip to the content", () => main.focus(), "skip"),
    h("a.brand", { href: "#/" }, h("img", { src: "web/icon.svg", alt: "" }), session.ae_title),
    isAllowed("console/exams") && quickSearch(),
    h("nav", menuLinks),
    h(
      "div.user",
      muted(`${session.name} · ${session.roles.join(", ")}`),
      button("Switch theme", switchTheme),
      button("Sign out", signOut),
      muted(link("docs", "API"), ` · dimsehub ${session.version}`),
    ),
  );
}

async function start() {
  try {
    Object.assign(session, await requestOne("console/session"));
  } catch (error) {
    if (error.status === 401) return showSignIn(main);
    throw error;
  }
  if (continueAfterSignIn()) return;
  showHeader();
  showPage();
  addEventListener("hashchange", showPage);
}

if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;
await start().catch((error) => setChildren(main, errorMessage(error.message)));
