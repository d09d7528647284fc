// The picture, with scrolling, cine, windowing and zoom. The hub renders each frame, so that the
// page shows the same grey levels as a film.

import { askOne } from "./api.js";
import { button, check, input } from "./controls.js";
import { fill, h, problem, quiet } from "./dom.js";

const [MOST_CACHED, USUAL_FRAME_TIME, LARGEST_SIDE] = [200e6, 100, 4096];
const HELP = "Wheel or ↑ ↓: scroll. Drag or Shift+arrows: window. Ctrl+wheel or + −: zoom. "
  + "Shift+drag or Ctrl+arrows: move. Space: cine. 0: reset.";
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export async function pictureOf(question) {
  const picture = await askOne("storage/picture", question);
  const text = atob(picture.data.replaceAll("-", "+").replaceAll("_", "/"));
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return { ...picture, data: new Blob([bytes]) };
}

export const bitmapOf = (picture) => createImageBitmap(picture.data);

export class Screen {
  #canvas = h("canvas", { tabindex: 0, role: "img", "aria-label": `The image. ${HELP}` });
  #slider = h("input", { type: "range", min: 1, value: 1, "aria-label": "Frame" });
  #levels = h("form.row", ["Center", "Width"].map((name) =>
    input(name, name.toLowerCase(), { type: "number", step: "any" })));
  #play = button("Play", () => void this.#toggleCine());
  #subtract = check("Subtract", "subtract");
  #overlays = check("Overlays", "overlays", true);
  #presentation = h("select", { "aria-label": "Presentation state", hidden: true });
  #subtracts = null; // as the run recommends
  #isAsStored = false; // the user has turned presentation states off
  #place = quiet();
  #status = h("div");
  #cache = new Map();
  #view = { zoom: 1, x: 0, y: 0 };
  #window = null; // the image's own
  #cine = null;
  #loading = null;
  #instance; #picture; #bitmap; #moveInstance; #states;

  /** `states` are the study's presentation states, newest first. */
  constructor(moveInstance, states) {
    [this.#moveInstance, this.#states] = [moveInstance, states];
    const tools = h("div.row.tools", this.#play, this.#place, this.#slider, this.#levels,
      this.#subtract, this.#overlays, this.#presentation,
      button("Zoom in", () => this.#zoom(1.25)), button("Zoom out", () => this.#zoom(0.8)),
      button("Reset", () => void this.#reset()));
    this.element = h("div.screen", this.#status, this.#canvas, tools, quiet(HELP));
    this.#slider.addEventListener("input", () => this.#load());
    this.#subtract.hidden = true;
    this.#subtract.addEventListener("change", ({ target }) => this.#switched(target.checked));
    this.#overlays.addEventListener("change", () => this.#load());
    this.#presentation.addEventListener("change", () => {
      this.#isAsStored = !this.#presentation.value;
      this.#switched(null);
    });
    this.#levels.addEventListener("change", () => this.#typedWindow());
    this.#canvas.addEventListener("keydown", (event) => this.#key(event));
    this.#canvas.addEventListener("pointerdown", (event) => this.#canvas.setPointerCapture(event.pointerId));
    this.#canvas.addEventListener("pointermove", (event) => this.#drag(event));
    this.#canvas.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    new ResizeObserver(() => this.#draw()).observe(this.#canvas);
  }

  show({ SOPInstanceUID, NumberOfFrames }) {
    this.#instance = SOPInstanceUID;
    Object.assign(this.#slider, { max: Number(NumberOfFrames) || 1, value: 1, hidden: !(NumberOfFrames > 1) });
    const own = this.#states.filter((each) => each.instances.includes(SOPInstanceUID));
    const chosen = own.find((each) => each.uid === this.#presentation.value) ?? own[0];
    fill(this.#presentation, own.map(({ uid, label }) => new Option(label || "Presentation state", uid)),
      new Option("As stored", ""));
    Object.assign(this.#presentation, { hidden: !chosen, value: chosen && !this.#isAsStored ? chosen.uid : "" });
    return this.#load();
  }

  #question() {
    const form = this.#cine ? { form: "jpeg", side: 1024 } : { side: LARGEST_SIDE };
    const look = {
      window: this.#window,
      subtract: this.#subtracts,
      overlays: this.#overlays.control.checked,
      presentation: this.#presentation.value || null,
    };
    return JSON.stringify({ instance: this.#instance, frame: this.#slider.value, ...look, ...form });
  }

  /** The values have another meaning now, so a window that the user set no longer fits. */
  #switched(subtracts) {
    [this.#subtracts, this.#window] = [subtracts, null];
    this.#load();
  }

  /** One request at a time, and then the latest that is wanted. */
  #load() {
    const catchUp = async () => {
      for (let shown; shown !== this.#question(); ) await this.#fetch((shown = this.#question()));
    };
    return (this.#loading ??= catchUp().finally(() => (this.#loading = null)));
  }

  async #fetch(key) {
    const question = JSON.parse(key);
    this.#bitmap?.close();
    this.#bitmap = null;
    try {
      this.#picture = this.#cache.get(key) ?? this.#remember(key, await pictureOf(question));
      this.#bitmap = await bitmapOf(this.#picture);
      fill(this.#status);
    } catch (error) {
      fill(this.#status, problem(error.message));
      this.#stopCine();
      this.#canvas.getContext("2d").reset();
    }
    this.#place.textContent = this.#slider.hidden ? "" : `Frame ${question.frame} of ${this.#slider.max}`;
    this.#subtract.hidden = (this.#picture?.is_subtracted ?? null) === null;
    this.#subtract.control.checked = this.#subtracts ?? Boolean(this.#picture?.is_subtracted);
    this.#levels.hidden = !this.#picture?.is_grey;
    for (const field of this.#levels.elements) {
      const value = (this.#window ?? this.#picture?.window)?.[field.name];
      field.value = value === undefined ? "" : Number(value.toPrecision(6));
    }
    this.#draw();
  }

  #remember(key, picture) {
    this.#cache.set(key, picture);
    let size = [...this.#cache.values()].reduce((sum, each) => sum + each.data.size, 0);
    for (const [oldest, { data }] of this.#cache) {
      if (size <= MOST_CACHED) break;
      this.#cache.delete(oldest);
      size -= data.size;
    }
    return picture;
  }

  #draw() {
    const [canvas, bitmap, { zoom, x, y }] = [this.#canvas, this.#bitmap, this.#view];
    if (!bitmap || !canvas.clientWidth) return;
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const tall = bitmap.height * this.#picture.aspect;
    const scale = zoom * Math.min(canvas.width / bitmap.width, canvas.height / tall);
    const context = canvas.getContext("2d");
    context.translate(canvas.width / 2 + x * devicePixelRatio, canvas.height / 2 + y * devicePixelRatio);
    context.scale(scale, scale);
    context.imageSmoothingQuality = "high";
    context.drawImage(bitmap, -bitmap.width / 2, -tall / 2, bitmap.width, tall);
  }

  /** Through the frames of a run, or else through the instances of the series. */
  #scroll(by, around = false) {
    if (this.#slider.hidden) return this.#moveInstance(by, around);
    const wanted = Number(this.#slider.value) + by;
    this.#slider.value = around && wanted > this.#slider.max ? 1 : wanted;
    return this.#load().then(() => true);
  }

  async #toggleCine() {
    if (this.#cine) return this.#stopCine();
    const cine = (this.#cine = {});
    this.#play.textContent = "Pause";
    while (this.#cine === cine) {
      const pause = new Promise((resolve) => setTimeout(resolve, this.#picture?.frame_time ?? USUAL_FRAME_TIME));
      if (!this.element.isConnected || !(await this.#scroll(1, true))) this.#stopCine();
      await pause;
    }
  }

  #stopCine() {
    if (!this.#cine) return;
    [this.#cine, this.#play.textContent] = [null, "Play"];
    if (this.element.isConnected) this.#load();
  }

  #zoom(factor) {
    const { zoom, x, y } = this.#view;
    const by = Math.min(Math.max(zoom * factor, 0.25), 32) / zoom;
    this.#view = { zoom: zoom * by, x: x * by, y: y * by };
    this.#draw();
  }

  #pan(across, down) {
    this.#view.x += across;
    this.#view.y += down;
    this.#draw();
  }

  #adjustWindow(across, down) {
    if (!this.#picture?.is_grey) return;
    const [low, high] = this.#picture.span;
    const whole = { center: (low + high) / 2, width: high - low || 1 };
    const { center, width } = this.#window ?? this.#picture.window ?? whole;
    this.#window = { center: center + (down * width) / 200, width: width * 1.005 ** across };
    this.#load();
  }

  #typedWindow() {
    const [center, width] = [...this.#levels.elements].map((field) => field.valueAsNumber);
    if (Number.isNaN(center) || !(width > 0)) return;
    this.#window = { center, width };
    this.#load();
  }

  #reset() {
    [this.#view, this.#window] = [{ zoom: 1, x: 0, y: 0 }, null];
    return this.#load();
  }

  #drag({ buttons, shiftKey, movementX, movementY }) {
    if (buttons === 1 && !shiftKey) this.#adjustWindow(movementX, movementY);
    else if (buttons) this.#pan(movementX, movementY);
  }

  #wheel(event) {
    event.preventDefault();
    if (event.ctrlKey) this.#zoom(event.deltaY < 0 ? 1.1 : 1 / 1.1);
    else this.#scroll(Math.sign(event.deltaY));
  }

  #key(event) {
    const [across, down] = ARROWS[event.key] ?? [];
    const zoom = { "+": 1.25, "=": 1.25, "-": 0.8 }[event.key];
    if (event.altKey || event.metaKey || (event.ctrlKey && across === undefined)) return;
    if (event.key === " ") this.#toggleCine();
    else if (event.key === "0") this.#reset();
    else if (zoom) this.#zoom(zoom);
    else if (across === undefined) return;
    else if (event.shiftKey) this.#adjustWindow(across * 20, down * 20);
    else if (event.ctrlKey) this.#pan(across * 30, down * 30);
    else this.#scroll(across + down);
    event.preventDefault();
  }
}
