// Three kinds of plot, in SVG. Each value is also its mark's tooltip.

import { svg } from "./dom.js";
import { figure } from "./format.js";

const WIDTH = 960;
const [LEFT, RIGHT, TOP, BOTTOM] = [56, 44, 26, 26];

/** From zero to just above `most`, in steps of 1, 2 or 5. */
function ticks(most, leastStep = 0) {
  const rough = Math.max((most || 1) / 4, leastStep);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((each) => each * unit >= rough) * unit;
  return Array.from({ length: Math.ceil((most || 1) / step) + 1 }, (_, index) => index * step);
}

const highest = (numbers) => numbers.reduce((most, each) => Math.max(most, each), 0);
const label = (x, y, anchor, text, kind) => svg("text", { x, y, "text-anchor": anchor, class: kind }, text);
const tip = (text) => svg("title", {}, text);
const frame = (title, height, ...marks) =>
  svg("svg", { class: "plot", viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": title },
    label(0, 12, "start", title), marks);

/** A level far above every value would flatten them, so the title alone gives it. */
const inSight = (level, most) => (level && level < most * 10 ? level : 0);
const titled = (title, level) => (level ? `${title}. Alert above ${figure(level)}` : title);

function upwards(height, steps) {
  const y = (value) => height - BOTTOM - (value / steps.at(-1)) * (height - TOP - BOTTOM);
  const line = (value, kind) => svg("path", { d: `M${LEFT} ${y(value)}H${WIDTH - RIGHT}`, class: kind });
  const grid = steps.map((each) => [line(each, "grid"), label(LEFT - 8, y(each) + 4, "end", figure(each))]);
  return { y, line, grid };
}

/** Of {name, value}, which are counts. Every tenth is named on the axis. */
export function columns(title, points) {
  const [height, width] = [170, (WIDTH - LEFT - RIGHT) / points.length];
  const { y, grid } = upwards(height, ticks(highest(points.map((each) => each.value)), 1));
  const marks = points.map(({ name, value }, index) => {
    const x = LEFT + index * width;
    const place = { x: x + 1, y: y(value), width: width - 2, height: y(0) - y(value) };
    return [
      svg("rect", { ...place, class: "mark" }, tip(`${name}: ${figure(value)}`)),
      index % 10 === 9 && label(x + width / 2, height - 8, "middle", name),
    ];
  });
  return frame(title, height, grid, marks);
}

/** Of {day, value, name, href, isAlert}, with days in ISO's form. */
export function dots(title, points, level) {
  const [height, DAY] = [260, 86_400_000];
  const most = highest(points.map((each) => each.value));
  const { y, line, grid } = upwards(height, ticks(Math.max(most, inSight(level, most))));
  const days = points.map((each) => each.day).sort();
  const [first, last] = [Date.parse(days[0]), Date.parse(days.at(-1))];
  const x = (time) => LEFT + ((time - first + DAY / 2) / (last - first + DAY)) * (WIDTH - LEFT - RIGHT);
  const step = Math.ceil((last - first + DAY) / DAY / 7) * DAY;
  const axis = [];
  for (let time = first; time <= last; time += step) {
    axis.push(label(x(time), height - 8, "middle", new Date(time).toISOString().slice(0, 10)));
  }
  const marks = points.map(({ day, value, name, href, isAlert }) => {
    const place = { cx: x(Date.parse(day)), cy: y(value), r: 5, class: isAlert ? "mark alert" : "mark" };
    return svg("a", { href, tabindex: -1 }, svg("circle", place, tip(`${name}: ${figure(value)}`)));
  });
  return frame(titled(title, level), height, grid, axis, inSight(level, most) > 0 && line(level, "level"), marks);
}

/** Of {name, value, most, isAlert}: a bar to the value, and a whisker to the most. */
export function bars(title, points, level) {
  const [left, pitch, letters] = [290, 26, 42];
  const bottom = TOP + points.length * pitch;
  const top = highest(points.map((each) => each.most));
  const steps = ticks(Math.max(top, inSight(level, top)));
  const x = (value) => left + (value / steps.at(-1)) * (WIDTH - left - RIGHT);
  const line = (value, kind) => svg("path", { d: `M${x(value)} ${TOP}V${bottom}`, class: kind });
  const grid = steps.map((each) => [line(each, "grid"), label(x(each), bottom + 18, "middle", figure(each))]);
  const marks = points.map(({ name, value, most, isAlert }, index) => {
    const y = TOP + (index + 0.5) * pitch;
    return svg("g", {}, tip(`${name}: median ${figure(value)}, highest ${figure(most)}`),
      label(left - 8, y + 4, "end", name.length > letters ? `${name.slice(0, letters - 1)}…` : name),
      svg("rect", { x: left, y: y - 8, width: x(value) - left, height: 16, class: "mark" }),
      svg("path", { d: `M${x(value)} ${y}H${x(most)}m0 -6v12`, class: isAlert ? "whisker alert" : "whisker" }));
  });
  return frame(titled(title, level), bottom + BOTTOM, grid, inSight(level, top) > 0 && line(level, "level"), marks);
}
