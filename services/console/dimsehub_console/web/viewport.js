// The viewport, which shows one frame with scrolling, cine, windowing, zoom and pan.
// The hub renders each frame, so that the page shows the same grey levels as a printed film.

import { requestOne } from "./api.js";
import { button, checkbox, input } from "./controls.js";
import { errorMessage, h, muted, setChildren } from "./dom.js";

const MAX_CACHE_BYTES = 200e6;
const DEFAULT_FRAME_TIME_MS = 100;
const STILL_FORMAT = { side: 4096 };
const CINE_FORMAT = { form: "jpeg", side: 1024 };
const MIN_ZOOM = 0.25;
const MAX_ZOOM = 32;
const ZOOM_STEP = 1.25;
const ZOOM_KEYS = { "+": ZOOM_STEP, "=": ZOOM_STEP, "-": 1 / ZOOM_STEP };
const ARROW_KEYS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const HELP =
  "Scroll: wheel or ↑ ↓. Window: drag or Shift+arrows. Zoom: Ctrl+wheel or + −. " +
  "Pan: Shift+drag or Ctrl+arrows. Cine: Space. Reset: 0.";

/** Return the response of `storage/picture`, with its `data` decoded into a Blob. */
export async function fetchFrame(request) {
  const frame = await requestOne("storage/picture", request);
  const binary = atob(frame.data.replaceAll("-", "+").replaceAll("_", "/")); // URL-safe Base64
  const bytes = new Uint8Array(binary.length);
  for (let index = 0; index < binary.length; index++) bytes[index] = binary.charCodeAt(index);
  return { ...frame, data: new Blob([bytes]) };
}

export class Viewport {
  #canvas = h("canvas", { tabindex: 0, role: "img", "aria-label": `The image. ${HELP}` });
  #frameSlider = h("input", { type: "range", min: 1, value: 1, "aria-label": "Frame" });
  #framePosition = muted();
  #windowForm = h(
    "form.row",
    input("Center", "center", { type: "number", step: "any" }),
    input("Width", "width", { type: "number", step: "any" }),
  );
  #playButton = button("Play", () => void this.#toggleCine());
  #subtractCheckbox = checkbox("Subtract", "subtract");
  #overlaysCheckbox = checkbox("Overlays", "overlays", true);
  #presentationSelect = h("select", { "aria-label": "Presentation state", hidden: true });
  #status = h("div");

  // What the user has chosen. Null means the setting that the image itself recommends.
  #subtract = null;
  #window = null;
  #ignoresPresentationStates = false;
  #view = { zoom: 1, x: 0, y: 0 };

  #moveThroughInstances;
  #presentationStates;
  #instanceUid;
  #frame; // the response for the frame that is shown
  #bitmap;
  #cache = new Map(); // frames by the JSON of their request, oldest first
  #cineRun = null; // an object that identifies the running cine loop
  #loading = null; // the promise of the running load

  /**
   * `moveThroughInstances(offset, wrapAround)` scrolls a series of single-frame images, and resolves
   * to whether it has moved. `presentationStates` are those of the study, newest first.
   */
  constructor(moveThroughInstances, presentationStates) {
    this.#moveThroughInstances = moveThroughInstances;
    this.#presentationStates = presentationStates;
    const tools = h(
      "div.row.tools",
      this.#playButton,
      this.#framePosition,
      this.#frameSlider,
      this.#windowForm,
      this.#subtractCheckbox,
      this.#overlaysCheckbox,
      this.#presentationSelect,
      button("Zoom in", () => this.#zoom(ZOOM_STEP)),
      button("Zoom out", () => this.#zoom(1 / ZOOM_STEP)),
      button("Reset", () => this.#reset()),
    );
    this.element = h("div.viewport", this.#status, this.#canvas, tools, muted(HELP));
    this.#subtractCheckbox.hidden = true;

    this.#frameSlider.addEventListener("input", () => this.#load());
    this.#subtractCheckbox.addEventListener("change", ({ target }) =>
      this.#setSubtraction(target.checked),
    );
    this.#overlaysCheckbox.addEventListener("change", () => this.#load());
    this.#presentationSelect.addEventListener("change", () => {
      this.#ignoresPresentationStates = !this.#presentationSelect.value;
      this.#setSubtraction(null);
    });
    this.#windowForm.addEventListener("change", () => this.#applyTypedWindow());
    this.#canvas.addEventListener("keydown", (event) => this.#onKey(event));
    this.#canvas.addEventListener("pointerdown", (event) =>
      this.#canvas.setPointerCapture(event.pointerId),
    );
    this.#canvas.addEventListener("pointermove", (event) => this.#onDrag(event));
    this.#canvas.addEventListener("wheel", (event) => this.#onWheel(event), { passive: false });
    new ResizeObserver(() => this.#draw()).observe(this.#canvas);
  }

  /** Show the first frame of an instance. */
  show({ SOPInstanceUID, NumberOfFrames }) {
    this.#instanceUid = SOPInstanceUID;
    const frameCount = Number(NumberOfFrames) || 1;
    this.#frameSlider.max = frameCount;
    this.#frameSlider.value = 1;
    this.#frameSlider.hidden = frameCount <= 1;
    this.#listPresentationStates();
    return this.#load();
  }

  /** Offer the presentation states of the instance, and keep the selected one if it applies. */
  #listPresentationStates() {
    const select = this.#presentationSelect;
    const states = this.#presentationStates.filter((state) =>
      state.instances.includes(this.#instanceUid),
    );
    const selected = states.find((state) => state.uid === select.value) ?? states[0];
    const options = states.map(({ uid, label }) => new Option(label || "Presentation state", uid));
    setChildren(select, options, new Option("As stored", ""));
    select.hidden = !selected;
    select.value = selected && !this.#ignoresPresentationStates ? selected.uid : "";
  }

  #setSubtraction(subtract) {
    this.#subtract = subtract;
    this.#window = null; // the pixel values change their meaning, so the user's window is invalid
    this.#load();
  }

  /** Return the JSON of the request for the frame that the controls now select. */
  #currentRequestJson() {
    return JSON.stringify({
      instance: this.#instanceUid,
      frame: this.#frameSlider.value,
      window: this.#window,
      subtract: this.#subtract,
      overlays: this.#overlaysCheckbox.control.checked,
      presentation: this.#presentationSelect.value || null,
      ...(this.#cineRun ? CINE_FORMAT : STILL_FORMAT),
    });
  }

  /** Show the selected frame. Only one request runs at a time, so fast input skips frames. */
  #load() {
    this.#loading ??= this.#loadUntilCurrent().finally(() => {
      this.#loading = null;
    });
    return this.#loading;
  }

  async #loadUntilCurrent() {
    let loadedJson;
    while (loadedJson !== this.#currentRequestJson()) {
      loadedJson = this.#currentRequestJson();
      await this.#loadFrame(loadedJson);
    }
  }

  async #loadFrame(requestJson) {
    const request = JSON.parse(requestJson);
    this.#bitmap?.close();
    this.#bitmap = null;
    try {
      this.#frame =
        this.#cache.get(requestJson) ?? this.#addToCache(requestJson, await fetchFrame(request));
      this.#bitmap = await createImageBitmap(this.#frame.data);
      setChildren(this.#status);
    } catch (error) {
      setChildren(this.#status, errorMessage(error.message));
      this.#stopCine();
      this.#canvas.getContext("2d").reset();
    }
    this.#updateControls(request.frame);
    this.#draw();
  }

  #updateControls(frameNumber) {
    const slider = this.#frameSlider;
    this.#framePosition.textContent = slider.hidden ? "" : `Frame ${frameNumber} of ${slider.max}`;

    const isSubtracted = this.#frame?.is_subtracted ?? null; // null if the image has no mask
    this.#subtractCheckbox.hidden = isSubtracted === null;
    this.#subtractCheckbox.control.checked = this.#subtract ?? Boolean(isSubtracted);

    const shownWindow = this.#window ?? this.#frame?.window;
    this.#windowForm.hidden = !this.#frame?.is_grey;
    for (const field of this.#windowForm.elements) {
      field.value = shownWindow ? Number(shownWindow[field.name].toPrecision(6)) : "";
    }
  }

  /** Cache the frame and return it. Drop the oldest frames if the cache is too large. */
  #addToCache(requestJson, frame) {
    this.#cache.set(requestJson, frame);
    let totalBytes = [...this.#cache.values()].reduce((sum, { data }) => sum + data.size, 0);
    for (const [key, { data }] of this.#cache) {
      if (totalBytes <= MAX_CACHE_BYTES) break;
      this.#cache.delete(key);
      totalBytes -= data.size;
    }
    return frame;
  }

  #draw() {
    const canvas = this.#canvas;
    const bitmap = this.#bitmap;
    if (!bitmap || !canvas.clientWidth) return;
    const { zoom, x, y } = this.#view;
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const height = bitmap.height * this.#frame.aspect; // pixels are not always square
    const scale = zoom * Math.min(canvas.width / bitmap.width, canvas.height / height);
    const context = canvas.getContext("2d");
    context.translate(
      canvas.width / 2 + x * devicePixelRatio,
      canvas.height / 2 + y * devicePixelRatio,
    );
    context.scale(scale, scale);
    context.imageSmoothingQuality = "high";
    context.drawImage(bitmap, -bitmap.width / 2, -height / 2, bitmap.width, height);
  }

  /** Move through the frames, or else through the series. Return false if that is not possible. */
  async #scroll(offset, wrapAround = false) {
    const slider = this.#frameSlider;
    if (slider.hidden) return this.#moveThroughInstances(offset, wrapAround);
    const next = Number(slider.value) + offset;
    slider.value = wrapAround && next > slider.max ? 1 : next;
    await this.#load();
    return true;
  }

  async #toggleCine() {
    if (this.#cineRun) {
      this.#stopCine();
      return;
    }
    const thisRun = {};
    this.#cineRun = thisRun;
    this.#playButton.textContent = "Pause";
    while (this.#cineRun === thisRun) {
      const frameTime = this.#frame?.frame_time ?? DEFAULT_FRAME_TIME_MS;
      const frameTimeElapsed = new Promise((resolve) => setTimeout(resolve, frameTime));
      const hasMoved = this.element.isConnected && (await this.#scroll(1, true));
      if (!hasMoved) this.#stopCine();
      await frameTimeElapsed;
    }
  }

  #stopCine() {
    if (!this.#cineRun) return;
    this.#cineRun = null;
    this.#playButton.textContent = "Play";
    if (this.element.isConnected) this.#load(); // replaces the JPEG with a lossless frame
  }

  #zoom(factor) {
    const { zoom, x, y } = this.#view;
    const newZoom = Math.min(Math.max(zoom * factor, MIN_ZOOM), MAX_ZOOM);
    const ratio = newZoom / zoom;
    this.#view = { zoom: newZoom, x: x * ratio, y: y * ratio };
    this.#draw();
  }

  #pan(dx, dy) {
    this.#view.x += dx;
    this.#view.y += dy;
    this.#draw();
  }

  /** A horizontal movement changes the window's width, and a vertical one its center. */
  #adjustWindow(dx, dy) {
    if (!this.#frame?.is_grey) return;
    const [low, high] = this.#frame.span;
    const fullRange = { center: (low + high) / 2, width: high - low || 1 };
    const { center, width } = this.#window ?? this.#frame.window ?? fullRange;
    this.#window = { center: center + (dy * width) / 200, width: width * 1.005 ** dx };
    this.#load();
  }

  #applyTypedWindow() {
    const [center, width] = [...this.#windowForm.elements].map((field) => field.valueAsNumber);
    const isValid = !Number.isNaN(center) && width > 0;
    if (!isValid) return;
    this.#window = { center, width };
    this.#load();
  }

  #reset() {
    this.#view = { zoom: 1, x: 0, y: 0 };
    this.#window = null;
    this.#load();
  }

  #onDrag({ buttons, shiftKey, movementX, movementY }) {
    if (buttons === 1 && !shiftKey) this.#adjustWindow(movementX, movementY);
    else if (buttons) this.#pan(movementX, movementY);
  }

  #onWheel(event) {
    event.preventDefault();
    if (event.ctrlKey) this.#zoom(event.deltaY < 0 ? 1.1 : 1 / 1.1);
    else this.#scroll(Math.sign(event.deltaY));
  }

  #onKey(event) {
    const { key } = event;
    const arrow = ARROW_KEYS[key];
    const isBrowserShortcut = event.altKey || event.metaKey || (event.ctrlKey && !arrow);
    if (isBrowserShortcut) return;
    if (key === " ") this.#toggleCine();
    else if (key === "0") this.#reset();
    else if (ZOOM_KEYS[key]) this.#zoom(ZOOM_KEYS[key]);
    else if (arrow) this.#onArrowKey(event, arrow);
    else return;
    event.preventDefault();
  }

  #onArrowKey({ shiftKey, ctrlKey }, [dx, dy]) {
    if (shiftKey) this.#adjustWindow(dx * 20, dy * 20);
    else if (ctrlKey) this.#pan(dx * 30, dy * 30);
    else this.#scroll(dx + dy);
  }
}
