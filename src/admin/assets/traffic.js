// How requests and stored copies are shown, in the lists and in the detail alike.

import { badge, element, size, span } from "./view.js";

/** @import { Entry, Exchange, Nearest } from "./api.js" */
/** @import { Content, Tone } from "./view.js" */

/** @type {Record<string, Tone>} */
const TONES = {
  hit: "good",
  revalidated: "info",
  stale: "warn",
  error: "bad",
  reachable: "good",
  slow: "warn",
  gone: "bad",
};

/** @param {string} word a request's result, or the state of a link */
export const state = (word) => badge(word, TONES[word] ?? "");

/** @param {string} token a reason as the access log has it */
export const words = (token) => token.replace(/[-_]/g, " ");

/** @param {Exchange} request */
export const clockTime = ({ time }) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

/** @param {Exchange} request */
export const took = ({ ms }) => (ms < 10_000 ? `${ms < 10 ? ms.toFixed(1) : Math.round(ms)} ms` : span(ms / 1000));

/** @param {Entry} entry */
export const heldSize = ({ held, length }) => (held < length ? `${size(held)} of ${size(length)}` : size(length));

/**
 * @param {Entry} entry
 * @returns {Content[]}
 */
export function entryBadges({ ttl, pinned, offline_only }) {
  const freshness = ttl > 0 ? badge(`fresh, ${span(ttl)}`, "good") : badge("stale", "");
  return [offline_only ? badge("offline copy", "warn") : freshness, " ", pinned ? badge("pinned", "info") : ""];
}

/** @param {Entry} entry */
export function entryNotes(entry) {
  return [
    entry.method && `answers a ${entry.method}`,
    entry.private && `personal${entry.named_by.length ? ` (${entry.named_by.join(", ")})` : ""}`,
    entry.format_1 && "from format 1, so served only offline",
    entry.vary && `varies by ${entry.vary}`,
  ].filter(Boolean).join("; ");
}

/**
 * One line for each way in which a URL differs from the nearest that is stored.
 * @param {Nearest} nearest
 */
export function differences({ differences }) {
  const names = { origin: "Scheme or port", path: "Path", parameter: "Parameter", order: "Order of parameters" };
  /** @param {string | null} text */
  const side = (text) => (text === null ? "none" : element("mark", "", element("code", "", text)));
  return differences.map(({ part, asked, stored }) =>
    element("span", "difference", `${names[part]}: `, side(asked), " asked, ", side(stored), " stored"));
}
