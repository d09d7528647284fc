// A study's series as thumbnails, and one of them: its pictures, header, report or PDF.

import { ask, askOne, fileOf, pageOf } from "./api.js";
import { button } from "./controls.js";
import { badge, fill, h, heading, link, nothing, problem, quiet } from "./dom.js";
import { live } from "./live.js";
import { bitmapOf, pictureOf, Screen } from "./viewport.js";
import { instancesOf, seriesOf } from "./series.js";
import { count, listed, personName } from "./format.js";

const THUMBNAIL = 112;

export function viewer({ study, series, patient_id }) {
  return live(() => seriesOf(study, patient_id), (found) => {
    if (!found.length) return [heading("Viewer"), nothing("The hub has no images of this study.")];
    if (found.some((each) => each.PatientID !== found[0].PatientID)) {
      return [heading("Viewer"), nothing("Several patients have this study UID. ", link(pageOf("exam", { study }), "Choose one"))];
    }
    const stage = h("div.stage");
    const hasStates = found.some((each) => each.Modality === "PR");
    let asked;
    const states = () => (asked ??= hasStates ? ask("storage/presentations", { study }) : []);
    const tiles = found.map((each) => tile(each, stage, states));
    const first = found.findIndex((each) => (series ? each.SeriesInstanceUID === series : !["SR", "PR"].includes(each.Modality)));
    tiles[Math.max(first, 0)].click();
    return [
      heading(
        link(pageOf("exam", { study, patient_id: found[0].PatientID }), listed(personName(found[0].PatientName), found[0].PatientID)),
        badge("Not for diagnosis", "bad"),
      ),
      h("div.viewer", h("div.thumbnails", { role: "group", "aria-label": "Series" }, tiles), stage),
    ];
  });
}

function tile(series, stage, states) {
  let asked;
  const instances = () => (asked ??= instancesOf(series));
  const canvas = h("canvas", { width: THUMBNAIL, height: THUMBNAIL, hidden: true });
  const size = count(Number(series.NumberOfSeriesRelatedInstances), "instance");
  const element = h("button", { onclick: choose },
    h("span.picture", canvas, h("span", series.Modality)),
    listed(series.SeriesNumber, series.SeriesDescription || series.Modality), quiet(size));

  async function choose() {
    for (const each of element.parentNode?.children ?? []) each.ariaCurrent = null;
    element.ariaCurrent = "true";
    const content = await Promise.all([instances(), states()]).then(showSeries).catch((error) => problem(error.message));
    if (element.ariaCurrent) fill(stage, content);
  }

  const watcher = new IntersectionObserver(async ([{ isIntersecting }]) => {
    if (!isIntersecting) return;
    watcher.disconnect();
    const images = (await instances().catch(() => [])).filter((each) => each.Rows);
    const middle = images[images.length >> 1];
    // Without a thumbnail the modality shows, and the series says why when it is opened.
    if (middle) await drawThumbnail(canvas, middle).catch(() => {});
  });
  watcher.observe(element);
  return element;
}

async function drawThumbnail(canvas, { SOPInstanceUID: instance, NumberOfFrames: frames }) {
  const picture = await pictureOf({ instance, frame: (Number(frames) >> 1) + 1, side: THUMBNAIL, form: "jpeg" });
  const bitmap = await bitmapOf(picture);
  [canvas.width, canvas.height, canvas.hidden] = [bitmap.width, bitmap.height * picture.aspect, false];
  canvas.getContext("2d").drawImage(bitmap, 0, 0, canvas.width, canvas.height);
}

function showSeries([instances, states]) {
  if (!instances.length) return nothing("This series has no instance now.");
  const [content, header] = [h("div.content"), h("div.header", { hidden: true })];
  const place = quiet();
  const slider = h("input", { type: "range", min: 1, max: instances.length, value: 1, "aria-label": "Instance" });
  slider.disabled = instances.length === 1;
  const current = () => instances[slider.value - 1];

  /** Returns whether it has moved. With `around`, the first follows the last. */
  function move(by, around = false) {
    const [before, wanted] = [Number(slider.value), Number(slider.value) + by];
    slider.value = around && wanted > instances.length ? 1 : wanted;
    return Number(slider.value) !== before && update();
  }

  const screen = new Screen(move, states);

  async function update() {
    const instance = current();
    place.textContent = `Instance ${slider.value} of ${instances.length}`;
    if (!header.hidden) fill(header, described(instance, (found) => tree(found.header, instance)));
    if (!instance.Rows) fill(content, described(instance, (found) => documentOf(instance, found)));
    else if (screen.element.parentNode !== content) fill(content, screen.element);
    if (instance.Rows) await screen.show(instance);
    return true;
  }

  const toggle = button("Header", () => {
    toggle.ariaPressed = String(header.hidden);
    header.hidden = !header.hidden;
    if (!header.hidden) fill(header, described(current(), (found) => tree(found.header, current())));
  });
  toggle.ariaPressed = "false";
  slider.addEventListener("input", update);
  update();
  return [h("div.row.tools", place, slider, toggle), h("div.panes", content, header)];
}

const described = ({ SOPInstanceUID: instance }, render) =>
  live(() => askOne("storage/describe", { instance }), render);

function documentOf({ SOPInstanceUID: instance }, { report, is_pdf }) {
  const address = fileOf("storage/document", { instance });
  if (is_pdf) {
    return [h("a", { href: address, target: "_blank" }, "Open the PDF"), h("iframe", { src: address, title: "PDF" })];
  }
  if (!report) return nothing("It is no image, report or PDF. Header shows what it holds.");
  return h("article.report", h("h2", report.name), report.children.map(item));
}

const item = ({ name, value, children }) => [
  h("p", h(value ? "span.quiet" : "strong", name, name && value && ": "), value),
  children.length > 0 && h("div.nested", children.map(item)),
];

/** A branch is built when it is opened, since an enhanced image may have thousands. */
const tree = (nodes, instance) => nodes.map((node) => {
  const { tag, vr, name, value, children } = node;
  const line = [tag && h("code", `${tag} ${vr}`), " ", quiet(name), " ", value];
  if (!children.length && node.more_from === null) return h("p", line);
  const branch = h("details", h("summary", line));
  branch.addEventListener("toggle", () => branch.append(h("div.nested", page(node, instance))), { once: true });
  return branch;
});

/** The items of a sequence that have come, and a button for those that follow. */
function page({ tag, children, more_from: start }, instance) {
  const more = start !== null && h("div", button("More items", async () => {
    const { header } = await askOne("storage/describe", { instance: instance.SOPInstanceUID, sequence: tag, start });
    fill(more, page(header[0], instance));
  }));
  return [tree(children, instance), more];
}
