// Values as people read them. Dates are ISO's, and times are in the browser's time zone.

import { h } from "./dom.js";

const two = (value) => String(value).padStart(2, "0");

export const number = (value) => value.toLocaleString("en");
export const figure = (value) => value?.toLocaleString("en", { maximumSignificantDigits: 4 });
export const count = (amount, noun) => `${number(amount)} ${noun}${amount === 1 ? "" : "s"}`;
export const listed = (...parts) => parts.filter(Boolean).join(" · ");
export const values = (text = "") => text.replaceAll("\\", ", ");

export const day = (value = "") => value.replace(/^(\d{4})(\d\d)(\d\d)$/, "$1-$2-$3");
export const clock = (value = "") => value.replace(/^(\d\d)(\d\d).*/, "$1:$2");
export const bare = (value = "") => value.replace(/[-:]/g, "");
export const dayOf = (date) => `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())}`;
export const clockOf = (date) => `${two(date.getHours())}:${two(date.getMinutes())}`;

/** PS3.4 C.2.2.2.5. */
export const range = (since, until) => (since || until ? `${bare(since)}-${bare(until)}` : "");

export function time(stamp) {
  if (!stamp) return "";
  const date = new Date(stamp);
  return h("time", { datetime: stamp }, `${dayOf(date)} ${clockOf(date)}:${two(date.getSeconds())}`);
}

/** PS3.5 6.2.1. */
export function personName(value = "") {
  const spellings = value.split("=").map((group) => {
    const [family, first, middle, prefix, suffix] = group.split("^");
    return [family, [prefix, first, middle].filter(Boolean).join(" "), suffix].filter(Boolean).join(", ");
  });
  return spellings.filter(Boolean).join(" / ") || "(no name)";
}

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), 5);
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB", "PB"][power]}`;
}
