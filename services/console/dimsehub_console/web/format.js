// Conversions between DICOM values and the text that users read and type.
// Dates are shown as YYYY-MM-DD, and times are in the browser's time zone.

import { h } from "./dom.js";

const SIZE_UNITS = ["B", "kB", "MB", "GB", "TB", "PB"];

const twoDigits = (value) => String(value).padStart(2, "0");

export const formatNumber = (value) => value.toLocaleString("en");

export function formatMeasurement(value) {
  return value?.toLocaleString("en", { maximumSignificantDigits: 4 });
}

/** Return a number with its noun, as in "1 film" or "2 films". */
export function formatCount(amount, singular, plural = `${singular}s`) {
  return `${formatNumber(amount)} ${amount === 1 ? singular : plural}`;
}

export function formatSize(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), SIZE_UNITS.length - 1);
  const amount = Number((bytes / 1000 ** power).toPrecision(3));
  return `${amount} ${SIZE_UNITS[power]}`;
}

/** Join the parts that are not empty into one line. */
export const joinParts = (...parts) => parts.filter(Boolean).join(" · ");

/** Return the sum of one property of all items. */
export const sumOf = (items, property) => items.reduce((sum, item) => sum + item[property], 0);

/** Format a DICOM value that has several values, which backslashes separate. */
export const formatMultiValue = (value = "") => value.replaceAll("\\", ", ");

/** Format a DICOM date (DA) as YYYY-MM-DD. */
export const formatDate = (value = "") => value.replace(/^(\d{4})(\d\d)(\d\d)$/, "$1-$2-$3");

/** Format a DICOM time (TM) as HH:MM. */
export const formatTime = (value = "") => value.replace(/^(\d\d)(\d\d).*/, "$1:$2");

/** Format a DICOM person name (PS3.5 6.2.1), with all its component groups. */
export function formatName(value = "") {
  const groups = value.split("=").map((group) => {
    const [family, given, middle, prefix, suffix] = group.split("^");
    const givenNames = [prefix, given, middle].filter(Boolean).join(" ");
    return [family, givenNames, suffix].filter(Boolean).join(", ");
  });
  return groups.filter(Boolean).join(" / ") || "(no name)";
}

/** Format the day of a JavaScript Date as YYYY-MM-DD. */
export function localDate(date) {
  return `${date.getFullYear()}-${twoDigits(date.getMonth() + 1)}-${twoDigits(date.getDate())}`;
}

/** Format the time of a JavaScript Date as HH:MM. */
export const localTime = (date) => `${twoDigits(date.getHours())}:${twoDigits(date.getMinutes())}`;

/** Create a <time> element for an ISO 8601 timestamp of the API. */
export function timestamp(isoText) {
  if (!isoText) return "";
  const date = new Date(isoText);
  const text = `${localDate(date)} ${localTime(date)}:${twoDigits(date.getSeconds())}`;
  return h("time", { datetime: isoText }, text);
}

/** Convert YYYY-MM-DD to a DICOM date. */
export const toDicomDate = (value = "") => value.replace(/[-:]/g, "");

/** Return the key for range matching of dates (PS3.4 C.2.2.2.5). Either end may be missing. */
export function toDateRange(since, until) {
  return since || until ? `${toDicomDate(since)}-${toDicomDate(until)}` : "";
}

/** Convert a typed name such as "Doe, J" to the wildcard key "Doe^J*". */
export function toNameKey(name) {
  return name && name.replace(/,\s*/, "^").replace(/\**$/, "*");
}

/** Convert two optional days (YYYY-MM-DD) to the first and the last moment of that period. */
export function toPeriod(firstDay, lastDay) {
  return {
    since: firstDay && new Date(`${firstDay}T00:00`),
    until: lastDay && new Date(`${lastDay}T23:59:59.999`),
  };
}
