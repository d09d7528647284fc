// The frame around every page: signing in, the menu, the theme, and which page an address means.

import { askOne, may, pageOf, post, session } from "./api.js";
import { audit } from "./audit.js";
import { button, go, input } from "./controls.js";
import { fill, h, heading, link, nothing, problem, quiet } from "./dom.js";
import { dose } from "./dose.js";
import { exam } from "./exam.js";
import { exams } from "./exams.js";
import { films } from "./films.js";
import { hl7 } from "./hl7.js";
import { media } from "./media.js";
import { overview } from "./overview.js";
import { peer, peers } from "./peers.js";
import { queues } from "./queues.js";
import { rejected } from "./rejected.js";
import { remote } from "./remote.js";
import { viewer } from "./viewer.js";
import { worklist } from "./worklist.js";

const MENU = { overview, exams, worklist, hl7, queues, films, media, dose, peers, audit };
const PAGES = { ...MENU, exam, viewer, remote, rejected, peer };
const NEEDS = { audit: "console/audit", hl7: "worklist/hl7-messages" };
const UNDER = { exam: "exams", viewer: "exams", remote: "exams", rejected: "exams", peer: "peers" };

const [header, main] = document.querySelectorAll("header, main");
const capital = (name) => (name === "hl7" ? "HL7" : name[0].toUpperCase() + name.slice(1));

function showPage() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)/);
  const name = !path || path === "expired" ? "overview" : path;
  const page = Object.hasOwn(PAGES, name) ? PAGES[name] : noPage;
  const focused = main.contains(document.activeElement) && document.activeElement.name;
  document.querySelectorAll("dialog").forEach((each) => each.close());
  document.title = page === noPage ? "dimsehub" : `${capital(name)} · ${session.ae_title}`;
  for (const each of header.querySelectorAll("nav a")) {
    each.ariaCurrent = each.hash === pageOf(UNDER[name] ?? name) ? "page" : null;
  }
  fill(main, page(Object.fromEntries(new URLSearchParams(query))));
  const wanted = focused ? `[name="${CSS.escape(focused)}"]` : "[autofocus]";
  (main.querySelector(wanted) ?? main).focus({ preventScroll: true });
}

const noPage = () => [heading("No such page"), nothing(link("#/", "Go to the overview"))];

function switchTheme() {
  const root = document.documentElement.dataset;
  const isDark = root.theme ? root.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.theme = root.theme = isDark ? "light" : "dark";
}

function showHeader() {
  const field = h("input", { type: "search", "aria-label": "Find an exam", placeholder: "Find an exam  /" });
  const search = (event) => {
    event.preventDefault();
    go(pageOf("exams", { text: field.value.trim() }));
    field.value = "";
  };
  const entries = Object.keys(MENU).filter((name) => !NEEDS[name] || may(NEEDS[name]));
  fill(
    header,
    button("Skip to the page", () => main.focus(), "skip"),
    h("a.brand", { href: "#/" }, h("img", { src: "web/icon.svg", alt: "" }), session.ae_title),
    h("form", { role: "search", onsubmit: search }, field),
    h("nav", entries.map((name) => link(pageOf(name), capital(name)))),
    h(
      "div.user",
      quiet(`${session.name} · ${session.role}`),
      button("Light or dark", switchTheme),
      button("Sign out", () => post("sign-out").then(() => location.reload())),
      quiet(link("openapi.json", "API"), ` · dimsehub ${session.version}`),
    ),
  );
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.closest("input, textarea, select, dialog")) return;
    event.preventDefault();
    field.focus();
  });
}

function showSignIn() {
  const isExpired = location.hash === "#/expired";
  const status = h("div", isExpired && problem("That link has expired, or is wrong."));
  const submit = (event) => {
    event.preventDefault();
    // A header holds only ASCII, and so does every token.
    const token = event.target.token.value.trim().replace(/[^ -~]/g, "?");
    post("sign-in", "", { Authorization: `Bearer ${token}` })
      .then(() => location.reload(), (error) => fill(status, problem(error.message)));
  };
  const form = h(
    "form.sign-in",
    { onsubmit: submit },
    h("h1", "Sign in to dimsehub"),
    h("p", "Run ", h("code", "dimsehub console"), " for a link that signs you in, or give a token."),
    input("Token", "token", { type: "password", required: true, autocomplete: "current-password" }),
    status,
    h("button.main", "Sign in"),
  );
  fill(main, form);
  form.token.focus();
}

if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;
try {
  Object.assign(session, await askOne("console/session"));
  showHeader();
  showPage();
  addEventListener("hashchange", showPage);
} catch (error) {
  if (error.status === 401) showSignIn();
  else fill(main, problem(error.message));
}
