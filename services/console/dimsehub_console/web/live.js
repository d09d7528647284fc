// Parts of a page that ask the hub, and ask again.

import { fill, h, nothing, problem } from "./dom.js";

const SOON = 1000;
const CONTROLS = "a, button, summary";

/**
 * `longestPause` gives the most seconds until it asks again, or nothing if the answer is final.
 * The pause grows to that, since each search is a line in the audit trail.
 */
export function live(load, render, longestPause = () => 0) {
  const box = h("div.live", { "aria-busy": "true" }, nothing("Loading…"));
  let shown, timer, latest;

  box.update = async (pause = SOON) => {
    clearTimeout(timer);
    const turn = (latest = {});
    const outcome = await load().then((data) => ({ data }), (error) => ({ error }));
    if (turn !== latest || !box.isConnected) return;
    const { data, error } = outcome;
    const state = error?.message ?? JSON.stringify(data);
    if (state !== shown) keepingFocus(box, () => fill(box, error ? problem(state) : render(data)));
    shown = state;
    box.removeAttribute("aria-busy");
    const longest = 1000 * (error ? (error.status < 500 ? 0 : 30) : longestPause(data));
    const again = () => {
      if (document.hidden) timer = setTimeout(again, SOON);
      else if (box.isConnected) box.update(Math.min(pause * 1.5, longest));
    };
    if (longest) timer = setTimeout(again, pause);
  };
  box.update();
  return box;
}

export const refresh = () => document.querySelectorAll(".live").forEach((box) => box.update());

/** By a control's whole row, so that the next key never presses the same button of another. */
function keepingFocus(box, change) {
  const identity = (control) => control.textContent + control.closest("tr, li")?.firstChild.textContent;
  const focused = box.contains(document.activeElement) && identity(document.activeElement);
  change();
  if (!focused) return;
  const same = [...box.querySelectorAll(CONTROLS)].filter((each) => identity(each) === focused);
  box.tabIndex = -1;
  (same.length === 1 ? same[0] : box).focus({ preventScroll: true });
}
