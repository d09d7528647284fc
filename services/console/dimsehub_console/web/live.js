// Live regions: parts of a page that load data from the hub and keep it up to date.

import { errorMessage, h, placeholder, setChildren } from "./dom.js";

const FIRST_INTERVAL_MS = 1000;
const INTERVAL_GROWTH = 1.5;
const MAX_SECONDS_AFTER_OUTAGE = 30;
const FOCUSABLE = "a, button, summary";

/**
 * Create a region that shows `render(await load())`.
 *
 * `maxIntervalSeconds(data)` returns the longest time between two reloads, or 0 to stop reloading.
 * The interval starts short and grows, since each search adds a record to the audit trail.
 */
export function liveRegion(load, render, maxIntervalSeconds = () => 0) {
  const region = h("div.live", { "aria-busy": "true" }, placeholder("Loading…"));
  let shownState;
  let timer;
  let loadCount = 0;

  function show({ data, error }) {
    const state = error ? error.message : JSON.stringify(data);
    if (state !== shownState) {
      replaceKeepingFocus(region, () => (error ? errorMessage(error.message) : render(data)));
    }
    shownState = state;
    region.removeAttribute("aria-busy");
  }

  function maxIntervalMs({ data, error }) {
    if (!error) return 1000 * maxIntervalSeconds(data);
    const isClientError = error.status < 500; // the same request would fail again
    return isClientError ? 0 : 1000 * MAX_SECONDS_AFTER_OUTAGE;
  }

  function scheduleReload(interval, maxInterval) {
    function reload() {
      if (document.hidden) timer = setTimeout(reload, FIRST_INTERVAL_MS);
      else if (region.isConnected) region.update(Math.min(interval * INTERVAL_GROWTH, maxInterval));
    }
    if (maxInterval) timer = setTimeout(reload, interval);
  }

  region.update = async (interval = FIRST_INTERVAL_MS) => {
    clearTimeout(timer);
    loadCount += 1;
    const thisLoad = loadCount;
    const result = await load().then(
      (data) => ({ data }),
      (error) => ({ error }),
    );
    const isSuperseded = thisLoad !== loadCount;
    if (isSuperseded || !region.isConnected) return;
    show(result);
    scheduleReload(interval, maxIntervalMs(result));
  };
  region.update();
  return region;
}

/** Reload every live region now. */
export function refresh() {
  for (const region of document.querySelectorAll(".live")) region.update();
}

/**
 * Replace the region's content, and give the focus back to the same control.
 *
 * A control is recognised by its text and by its row's first cell. If in doubt, the region itself
 * gets the focus, so that the next key press never triggers the same button in another row.
 */
function replaceKeepingFocus(region, createContent) {
  const identify = (control) =>
    control.textContent + control.closest("tr, li")?.firstChild.textContent;
  const focused = region.contains(document.activeElement) && identify(document.activeElement);
  setChildren(region, createContent());
  if (!focused) return;
  const controls = [...region.querySelectorAll(FOCUSABLE)];
  const matches = controls.filter((control) => identify(control) === focused);
  region.tabIndex = -1;
  const target = matches.length === 1 ? matches[0] : region;
  target.focus({ preventScroll: true });
}
