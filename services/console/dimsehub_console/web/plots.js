// Charts in SVG. Each mark has a tooltip with its value.

import { svg } from "./dom.js";
import { formatMeasurement } from "./format.js";

const WIDTH = 960;
const MARGIN = { left: 56, right: 44, top: 26, bottom: 26 };
const PLOT_WIDTH = WIDTH - MARGIN.left - MARGIN.right;
const DAY_MS = 86_400_000;

/** Draw a column for each point { name, value }, where the values are counts. */
export function columnChart(title, points) {
  const height = 170;
  const columnWidth = PLOT_WIDTH / points.length;
  const ticks = axisTicks(maximum(points.map((point) => point.value)), 1);
  const { y, grid } = verticalAxis(height, ticks);
  const marks = points.map(({ name, value }, index) => {
    const x = MARGIN.left + index * columnWidth;
    const box = { x: x + 1, y: y(value), width: columnWidth - 2, height: y(0) - y(value) };
    const hasLabel = index % 10 === 9;
    return [
      svg("rect", { ...box, class: "mark" }, tooltip(`${name}: ${formatMeasurement(value)}`)),
      hasLabel && label(x + columnWidth / 2, height - 8, "middle", name),
    ];
  });
  return chart(title, height, grid, marks);
}

/** Draw a dot for each point { day, value, name, href, isAlert }, where `day` is YYYY-MM-DD. */
export function scatterPlot(title, points, alertLevel) {
  const height = 260;
  const maxValue = maximum(points.map((point) => point.value));
  const drawnLevel = levelToDraw(alertLevel, maxValue);
  const { y, horizontalLine, grid } = verticalAxis(
    height,
    axisTicks(Math.max(maxValue, drawnLevel)),
  );

  const days = points.map((point) => point.day).sort();
  const first = Date.parse(days[0]);
  const last = Date.parse(days.at(-1));
  const period = last - first + DAY_MS;
  const x = (time) => MARGIN.left + ((time - first + DAY_MS / 2) / period) * PLOT_WIDTH;
  const labelInterval = Math.ceil(period / DAY_MS / 7) * DAY_MS; // for at most seven labels
  const dateLabels = [];
  for (let time = first; time <= last; time += labelInterval) {
    dateLabels.push(
      label(x(time), height - 8, "middle", new Date(time).toISOString().slice(0, 10)),
    );
  }

  const marks = points.map(({ day, value, name, href, isAlert }) => {
    const circle = {
      cx: x(Date.parse(day)),
      cy: y(value),
      r: 5,
      class: isAlert ? "mark alert" : "mark",
    };
    const dot = svg("circle", circle, tooltip(`${name}: ${formatMeasurement(value)}`));
    return svg("a", { href, tabindex: -1 }, dot);
  });
  const levelLine = drawnLevel > 0 && horizontalLine(drawnLevel, "level");
  return chart(titleWithLevel(title, alertLevel), height, grid, dateLabels, levelLine, marks);
}

/** Draw a bar to the median and a whisker to the highest for each { name, median, highest, isAlert }. */
export function barChart(title, bars, alertLevel) {
  const left = 290;
  const rowHeight = 26;
  const maxNameLength = 42;
  const bottom = MARGIN.top + bars.length * rowHeight;
  const maxValue = maximum(bars.map((bar) => bar.highest));
  const drawnLevel = levelToDraw(alertLevel, maxValue);
  const ticks = axisTicks(Math.max(maxValue, drawnLevel));
  const x = (value) => left + (value / ticks.at(-1)) * (WIDTH - left - MARGIN.right);
  const verticalLine = (value, className) =>
    svg("path", { d: `M${x(value)} ${MARGIN.top}V${bottom}`, class: className });
  const grid = ticks.map((tick) => [
    verticalLine(tick, "grid"),
    label(x(tick), bottom + 18, "middle", formatMeasurement(tick)),
  ]);

  const marks = bars.map(({ name, median, highest, isAlert }, index) => {
    const y = MARGIN.top + (index + 0.5) * rowHeight;
    const shortName = name.length > maxNameLength ? `${name.slice(0, maxNameLength - 1)}…` : name;
    const whisker = `M${x(median)} ${y}H${x(highest)}m0 -6v12`;
    return svg(
      "g",
      {},
      tooltip(
        `${name}: median ${formatMeasurement(median)}, highest ${formatMeasurement(highest)}`,
      ),
      label(left - 8, y + 4, "end", shortName),
      svg("rect", { x: left, y: y - 8, width: x(median) - left, height: 16, class: "mark" }),
      svg("path", { d: whisker, class: isAlert ? "whisker alert" : "whisker" }),
    );
  });
  const levelLine = drawnLevel > 0 && verticalLine(drawnLevel, "level");
  return chart(titleWithLevel(title, alertLevel), bottom + MARGIN.bottom, grid, levelLine, marks);
}

function chart(title, height, ...content) {
  const attributes = {
    class: "plot",
    viewBox: `0 0 ${WIDTH} ${height}`,
    role: "img",
    "aria-label": title,
  };
  return svg("svg", attributes, label(0, 12, "start", title), content);
}

const label = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, text);
const tooltip = (text) => svg("title", {}, text);
const maximum = (numbers) => numbers.reduce((max, number) => Math.max(max, number), 0);

/** Return ticks from 0 to at least `maxValue`, spaced by 1, 2 or 5 times a power of ten. */
function axisTicks(maxValue, minSpacing = 0) {
  const range = maxValue || 1;
  const roughSpacing = Math.max(range / 4, minSpacing);
  const powerOfTen = 10 ** Math.floor(Math.log10(roughSpacing));
  const spacing = [1, 2, 5, 10].find((factor) => factor * powerOfTen >= roughSpacing) * powerOfTen;
  return Array.from({ length: Math.ceil(range / spacing) + 1 }, (_, index) => index * spacing);
}

/** Return the scale `y`, a function that draws a line at a value, and the labelled grid lines. */
function verticalAxis(height, ticks) {
  const plotHeight = height - MARGIN.top - MARGIN.bottom;
  const y = (value) => height - MARGIN.bottom - (value / ticks.at(-1)) * plotHeight;
  const horizontalLine = (value, className) =>
    svg("path", { d: `M${MARGIN.left} ${y(value)}h${PLOT_WIDTH}`, class: className });
  const grid = ticks.map((tick) => [
    horizontalLine(tick, "grid"),
    label(MARGIN.left - 8, y(tick) + 4, "end", formatMeasurement(tick)),
  ]);
  return { y, horizontalLine, grid };
}

/** Return the alert level, or 0 if it is so far above the values that it would flatten them. */
function levelToDraw(alertLevel, maxValue) {
  return alertLevel && alertLevel < maxValue * 10 ? alertLevel : 0;
}

function titleWithLevel(title, alertLevel) {
  return alertLevel ? `${title}. Alert above ${formatMeasurement(alertLevel)}` : title;
}
