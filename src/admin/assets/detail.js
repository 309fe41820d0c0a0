// The panel that shows one request, or one URL: what happened, what is stored, and what to do.

import { action, changes, entryActions, interceptAction, notify, sentence } from "./actions.js";
import { ask, tell } from "./api.js";
import { previewed } from "./preview.js";
import { clockTime, differences, entryBadges, entryNotes, heldSize, state, took } from "./traffic.js";
import { badge, element, get, opener, size, span, write } from "./view.js";

/** @import { Detail, Entry, Exchange, Explanation } from "./api.js" */
/** @import { Content } from "./view.js" */

const FITS = {
  fits: "matches this request",
  same_method: "this user’s, for one request body",
  other_method: "for another method",
  must_revalidate: "must be checked first",
  partial: "incomplete",
  other_variant: "another variant",
  other_user: "another user’s",
  not_allowed: "not allowed for this request",
};

const panel = get("detail", HTMLElement);
const content = get("detail-content", HTMLElement);

/**
 * What the panel shows. Each opening makes a new one, so a slow answer can tell that it is late.
 * @type {{subject: Exchange | string, from: Element | null} | null}
 */
let open = null;

/** @param {Exchange} request */
export function isOpen({ id, time }) {
  return typeof open?.subject === "object" && open.subject.id === id && open.subject.time === time;
}

/**
 * @param {string} title
 * @param {Content[]} children
 */
const section = (title, ...children) => element("section", "", element("h3", "", title), ...children);
/** @param {Content[]} children */
const paragraph = (...children) => element("p", "", ...children);
/** @param {string} text a sentence from the daemon, which puts commands in backticks */
const prose = (text) => paragraph(...text.split("`").map((part, index) => (index % 2 ? element("code", "", part) : part)));
/** @param {string} text */
const muted = (text) => element("p", "muted", text);

/**
 * @param {string} className
 * @param {[string, string][]} pairs
 */
function table(className, pairs) {
  return element("dl", className, ...pairs.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]));
}

/** @param {Detail} detail */
function actions({ request, cache, is_brief }) {
  const buttons = [];
  if (request?.server_name && request.reason === "not-listed") buttons.push(interceptAction(request.server_name));
  if (cache && !is_brief && (request?.method ?? "GET") === "GET") {
    buttons.push(action("Fetch now", cache.key, async () => {
      const { result, reason } = await (request ? tell("fetch", { request: request.id }) : tell("warm", { url: cache.key }));
      if (reason) return `Cannot fetch it: ${reason}`;
      return result === "downloaded" ? "Fetched and stored." : "It is stored, and up to date.";
    }));
  }
  if (cache?.variants.length) buttons.push(...entryActions(cache.key, cache.variants.some(({ pinned }) => pinned)));
  return element("div", "actions", ...buttons);
}

/** @param {Detail} detail */
function offline({ advice, cache }) {
  if (!advice.finding) return "";
  const parts = [paragraph(advice.finding)];
  if (cache?.nearest) {
    const { url } = cache.nearest;
    parts.push(element("div", "nearest", "The nearest stored URL is", opener(url, () => openDetail(url)), ...differences(cache.nearest)));
  }
  for (const { purpose, text } of advice.rules) {
    const rule = element("pre", "", text);
    const copy = element("button", "", "Copy");
    // A page on a LAN address is not a secure context, and has no clipboard.
    copy.onclick = () => Promise.resolve().then(() => navigator.clipboard.writeText(text)).then(
      () => notify("Copied."),
      () => getSelection()?.selectAllChildren(rule),
    );
    parts.push(paragraph(purpose), element("div", "rule", rule, copy));
  }
  if (advice.rules.length) {
    const place = cache?.rule ? ` above “${cache.rule}”, with the keys of that rule that you still want,` : "";
    parts.push(element("p", "muted", `Put it in the settings file${place || ","} and run `, element("code", "", "pannier reload"), ". It applies to what is fetched after that."));
  }
  return section("With no link", ...parts);
}

/**
 * @param {Explanation} cache
 * @param {string} url
 */
function settings({ rule, key, mode, partition, forced_lifetime_seconds: forced }, url) {
  /** @type {[string, string][]} */
  const pairs = [
    ["Rule", rule ?? "none matches"],
    ["Consistency", forced === null ? mode : `a forced lifetime of ${span(forced)}`],
    ["Partition", partition],
  ];
  if (key !== url) pairs.push(["Cache key", key]);
  return table("facts", pairs);
}

/**
 * @param {HTMLElement} place
 * @param {string} source
 * @param {Record<string, string>} query
 */
async function drawBody(place, source, query) {
  const mine = element("div", "", muted(source));
  place.replaceChildren(mine);
  mine.append(...await ask("preview", query).then(previewed, (error) => [muted(`No preview: ${sentence(error)}.`)]));
}

/**
 * @param {Entry} entry
 * @param {HTMLElement} body
 */
function copyOf(entry, body) {
  const preview = element("button", "", "Preview");
  preview.onclick = () => drawBody(body, "The stored copy that you chose.", { entry: entry.cursor })
    .then(() => body.scrollIntoView({ block: "nearest" }));
  const facts = [`${entry.status}`, entry.content_type, heldSize(entry), `${span(entry.age)} old`, entryNotes(entry)];
  return element("li", "", element("div", "",
    ...entryBadges(entry), " ",
    entry.fit ? badge(FITS[entry.fit], ["fits", "same_method"].includes(entry.fit) ? "good" : "warn") : "",
    element("small", "", facts.filter(Boolean).join(" · ")),
  ), preview);
}

/** @param {Detail} detail */
function bodyOf({ request, cache, has_body }) {
  const body = element("div", "");
  body.id = "preview";
  const copy = cache?.variants.find(({ fit }, _, all) => (fit ? ["fits", "must_revalidate", "partial"].includes(fit) : all.length === 1));
  if (request && has_body) drawBody(body, "As the client got it.", { request: `${request.id}` });
  else if (copy) drawBody(body, "From the stored copy, as it is now.", { entry: copy.cursor });
  else if (cache?.variants.length) body.append(muted("Choose a stored copy above to see its body."));
  else if (request?.bytes) body.append(muted("Not kept. Bodies that are not stored are kept only while the dashboard is open: repeat the request."));
  else body.append(muted("None."));
  return body;
}

/**
 * @param {Detail} detail
 * @param {string} url
 */
function parts(detail, url) {
  const { request, cache } = detail;
  const body = bodyOf(detail);
  /** @type {Content[]} */
  const all = [];
  if (request) {
    const facts = [request.status, size(request.bytes), took(request), `from ${request.client}`, clockTime(request)];
    all.push(paragraph(state(request.result), ` ${facts.join(" · ")}`));
  }
  all.push(actions(detail));
  const rules = cache ? settings(cache, url) : "";
  all.push(section(request ? "What was decided" : "Settings", ...detail.decision.map(prose), rules));
  all.push(offline(detail));
  if (cache?.variants.length) all.push(section("Stored copies", element("ul", "copies", ...cache.variants.map((it) => copyOf(it, body)))));
  if (detail.request_fields.length) all.push(section("Request fields", table("fields", detail.request_fields)));
  if (detail.is_brief) all.push(muted("A hit’s other request fields are kept only while the dashboard is open."));
  if (detail.response_fields.length) all.push(section("Response fields", table("fields", detail.response_fields)));
  if (detail.fields_are_cut) all.push(muted("Some fields were too long to keep."));
  if (request ? !request.server_name : cache?.variants.length) all.push(section("Body", body));
  return all;
}

/**
 * @param {Exchange | string} subject
 * @returns {Promise<Content[]>}
 */
async function load(subject) {
  if (typeof subject === "string") return parts(await ask("detail", { url: subject }), subject);
  const detail = await ask("detail", { request: `${subject.id}` }).catch(() => null);
  // After a restart, its id may belong to another request.
  if (detail?.request?.time === subject.time) return parts(detail, subject.url);
  const ofUrl = /^https?:/.test(subject.url) ? await load(subject.url) : [];
  return [muted("This request is no longer among the latest, so its fields are gone."), ...ofUrl];
}

async function draw() {
  const mine = open;
  if (!mine) return;
  const drawn = await load(mine.subject).catch((error) => [muted(sentence(error))]);
  if (open !== mine) return;
  const buttons = () => [...content.querySelectorAll("button")];
  const focused = buttons().findIndex((button) => button === document.activeElement);
  content.replaceChildren(...drawn);
  if (focused >= 0) (buttons()[focused] ?? panel).focus({ preventScroll: true });
}

/** @param {Exchange | string} subject a request, or a URL */
export function openDetail(subject) {
  const from = panel.contains(document.activeElement) ? open?.from ?? null : document.activeElement;
  open = { subject, from };
  write("detail-title", typeof subject === "string" ? subject : `${subject.method} ${subject.url}`);
  content.replaceChildren();
  panel.hidden = false;
  panel.focus();
  panel.dispatchEvent(new Event("subject"));
  draw();
}

function close() {
  const from = document.querySelector("#requests [aria-current]") ?? open?.from;
  if (from instanceof HTMLElement) from.focus();
  open = null;
  panel.hidden = true;
  content.replaceChildren();
  panel.dispatchEvent(new Event("subject"));
}

get("close-detail", HTMLButtonElement).onclick = close;
document.addEventListener("keydown", ({ key }) => key === "Escape" && open && close());
changes.addEventListener("end", draw);
