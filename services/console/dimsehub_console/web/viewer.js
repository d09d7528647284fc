// The Viewer page: a thumbnail for each series of a study, and the selected series' instances.

import { pageUrl, requestAll } from "./api.js";
import { button } from "./controls.js";
import { badge, errorMessage, h, heading, link, muted, placeholder, setChildren } from "./dom.js";
import { formatCount, formatName, joinParts } from "./format.js";
import { documentView, headerView } from "./instance_views.js";
import { liveRegion } from "./live.js";
import { findInstances, findSeries } from "./series.js";
import { fetchFrame, Viewport } from "./viewport.js";

const THUMBNAIL_SIZE = 112;

export function viewerPage({ study, series, patient_id }) {
  return liveRegion(
    () => findSeries(study, patient_id),
    (seriesList) => render(study, seriesList, series),
  );
}

function render(study, seriesList, requestedSeriesUid) {
  if (!seriesList.length)
    return [heading("Viewer"), placeholder("The hub has no images of this study.")];
  const { PatientID, PatientName } = seriesList[0];
  if (seriesList.some((series) => series.PatientID !== PatientID)) {
    const choose = link(pageUrl("exam", { study }), "Choose a patient");
    return [heading("Viewer"), placeholder("Several patients have this study UID. ", choose)];
  }

  const seriesPane = h("div.series-pane");
  const hasPresentationStates = seriesList.some((series) => series.Modality === "PR");
  const loadPresentationStates = once(() =>
    hasPresentationStates ? requestAll("storage/presentations", { study }) : [],
  );
  const thumbnails = seriesList.map((series) =>
    thumbnailButton(series, seriesPane, loadPresentationStates),
  );
  thumbnails[initialSeriesIndex(seriesList, requestedSeriesUid)].click();

  const examLink = link(
    pageUrl("exam", { study, patient_id: PatientID }),
    joinParts(formatName(PatientName), PatientID),
  );
  return [
    heading(examLink, badge("Not for diagnosis", "bad")),
    h(
      "div.viewer",
      h("div.thumbnails", { role: "group", "aria-label": "Series" }, thumbnails),
      seriesPane,
    ),
  ];
}

/** Choose the requested series, or else the first that is not a report or a presentation state. */
function initialSeriesIndex(seriesList, requestedUid) {
  const index = requestedUid
    ? seriesList.findIndex((series) => series.SeriesInstanceUID === requestedUid)
    : seriesList.findIndex((series) => !["SR", "PR"].includes(series.Modality));
  return Math.max(index, 0);
}

/** Return a function that calls `load` the first time, and then keeps returning that result. */
function once(load) {
  let result;
  return () => {
    result ??= load();
    return result;
  };
}

function thumbnailButton(series, seriesPane, loadPresentationStates) {
  const loadInstances = once(() => findInstances(series));
  const canvas = h("canvas", { width: THUMBNAIL_SIZE, height: THUMBNAIL_SIZE, hidden: true });
  const element = h(
    "button",
    { onclick: selectSeries },
    h("span.picture", canvas, h("span", series.Modality)),
    joinParts(series.SeriesNumber, series.SeriesDescription || series.Modality),
    muted(formatCount(Number(series.NumberOfSeriesRelatedInstances), "instance")),
  );

  async function selectSeries() {
    for (const sibling of element.parentNode?.children ?? []) sibling.ariaCurrent = null;
    element.ariaCurrent = "true";
    let content;
    try {
      const [instances, states] = await Promise.all([loadInstances(), loadPresentationStates()]);
      content = seriesView(instances, states);
    } catch (error) {
      content = errorMessage(error.message);
    }
    const isStillSelected = Boolean(element.ariaCurrent);
    if (isStillSelected) setChildren(seriesPane, content);
  }

  // Load the thumbnail only when it scrolls into view.
  const observer = new IntersectionObserver(async ([{ isIntersecting }]) => {
    if (!isIntersecting) return;
    observer.disconnect();
    try {
      await drawThumbnail(canvas, await loadInstances());
    } catch {
      // The button then shows the modality. The error appears when the user opens the series.
    }
  });
  observer.observe(element);
  return element;
}

/** Draw the middle frame of the middle image, if the series has images. */
async function drawThumbnail(canvas, instances) {
  const images = instances.filter((instance) => instance.Rows);
  if (!images.length) return;
  const image = images[Math.floor(images.length / 2)];
  const frameCount = Number(image.NumberOfFrames) || 1;
  const frame = await fetchFrame({
    instance: image.SOPInstanceUID,
    frame: Math.floor(frameCount / 2) + 1,
    side: THUMBNAIL_SIZE,
    form: "jpeg",
  });
  const bitmap = await createImageBitmap(frame.data);
  canvas.width = bitmap.width;
  canvas.height = bitmap.height * frame.aspect;
  canvas.hidden = false;
  canvas.getContext("2d").drawImage(bitmap, 0, 0, canvas.width, canvas.height);
}

/** Show one instance of the series at a time, with a slider and an optional header pane. */
function seriesView(instances, presentationStates) {
  if (!instances.length) return placeholder("This series no longer has any instances.");
  const contentPane = h("div.content");
  const headerPane = h("div.header", { hidden: true });
  const position = muted();
  const slider = h("input", {
    type: "range",
    min: 1,
    max: instances.length,
    value: 1,
    "aria-label": "Instance",
  });
  slider.disabled = instances.length === 1;
  const viewport = new Viewport(moveBy, presentationStates);
  const currentInstance = () => instances[slider.value - 1];

  /** Move through the instances, and return whether the position has changed. */
  async function moveBy(offset, wrapAround = false) {
    const previous = Number(slider.value);
    const next = previous + offset;
    slider.value = wrapAround && next > instances.length ? 1 : next; // the slider limits the value
    if (Number(slider.value) === previous) return false;
    await showInstance();
    return true;
  }

  function updateHeader() {
    if (!headerPane.hidden) setChildren(headerPane, headerView(currentInstance().SOPInstanceUID));
  }

  async function showInstance() {
    const instance = currentInstance();
    position.textContent = `Instance ${slider.value} of ${instances.length}`;
    updateHeader();
    if (!instance.Rows) {
      setChildren(contentPane, documentView(instance.SOPInstanceUID));
      return;
    }
    if (viewport.element.parentNode !== contentPane) setChildren(contentPane, viewport.element);
    await viewport.show(instance);
  }

  const headerButton = button("Header", () => {
    headerPane.hidden = !headerPane.hidden;
    headerButton.ariaPressed = String(!headerPane.hidden);
    updateHeader();
  });
  headerButton.ariaPressed = "false";
  slider.addEventListener("input", showInstance);
  showInstance();
  return [
    h("div.row.tools", position, slider, headerButton),
    h("div.panes", contentPane, headerPane),
  ];
}
