// The dashboard: polls the admin API, draws what it says, and passes on what the user does.

import { act, action, changes, entryActions, interceptAction, notify, sentence } from "./actions.js";
import { ask, tell } from "./api.js";
import { openDetail } from "./detail.js";
import { drawRequests, failureOf } from "./requests.js";
import { differences, entryBadges, entryNotes, heldSize, state, words } from "./traffic.js";
import { badge, bar, cell, count, element, fill, get, number, opener, percent, plot, show, size, span, write } from "./view.js";

/** @import { Entry, LinkUse, Miss, Nearest, Partition, Sample, Status } from "./api.js" */

const POLL_MS = 2000;
const ENTRIES_SHOWN = 100;
/** A point of the hit ratio's line covers this many samples, so that light traffic is no zigzag. */
const SMOOTHING = 8;
/** Finding the nearest stored URL reads the store, so it is done only for this many misses. */
const MISSES_EXPLAINED = 10;

const search = get("search", HTMLInputElement);
const partitionChoice = get("partition", HTMLSelectElement);
const policyChoice = get("policy", HTMLSelectElement);

/**
 * @param {string} text
 * @param {string | null} [note]
 */
function wrapped(text, note) {
  const code = element("code", "", text);
  code.title = text;
  return element("td", "text", code, note ? element("small", "", note) : "");
}

/** @param {LinkUse} link */
function drawLinkUse({ seconds_saved: seconds, bytes_per_second: speed, ...link }) {
  /** @type {[string, number][]} */
  const saved = [
    ["Saved by the cache", link.saved_by_cache],
    ["Saved by compression", link.saved_by_compression],
    ["Saved by deltas", link.saved_by_deltas],
  ];
  /** @type {[string, number][]} */
  const all = [["Received", link.received], ["Sent", link.sent], ...saved];
  const most = Math.max(...all.map(([, bytes]) => bytes), 1);
  fill("link-use", all.map(([name, bytes]) => [cell(name), cell(bar(bytes / most)), number(size(bytes))]));
  write("saved", size(saved.reduce((sum, [, bytes]) => sum + bytes, 0)));
  const crossed = `${size(link.received + link.sent)} crossed it`;
  if (seconds === null || speed === null) write("saved-note", crossed);
  else write("saved-note", `${seconds < 1 ? "under 1 s" : span(seconds)} at ${size(speed)}/s`);
}

/** @param {Status} status */
function drawSummary({ traffic, partitions, links, ...status }) {
  write("address", `Proxy on ${status.proxy}, up ${span(traffic.at / 1000)}`);
  show("setup", status.setup_url !== null);
  get("setup", HTMLAnchorElement).href = status.setup_url ?? "";
  get("offline", HTMLInputElement).checked = status.offline;
  get("metered", HTMLInputElement).checked = status.metered;
  get("record", HTMLInputElement).checked = status.recording;
  show("recording", status.recording || status.recording_rules.length > 0);
  write("recording-scope", status.recording ? "Recording is on." : `Recording is on for ${status.recording_rules.join(", ")}.`);
  show("portal", status.captive_portal);

  write("ratio", percent(traffic.hits, traffic.lookups));
  write("ratio-note", `of ${count(traffic.lookups, "lookup")}`);

  /** @param {"bytes" | "capacity" | "entries"} figure */
  const total = (figure) => partitions.reduce((sum, partition) => sum + partition[figure], 0);
  write("stored", size(total("bytes")));
  const room = `of ${size(total("capacity"))}, in ${count(total("entries"), "entry", "entries")}`;
  write("stored-note", status.writable ? room : "not storing: the disk refuses writes");

  const troubled = links.filter(({ link }) => link !== "reachable");
  const online = troubled.length ? "Troubled" : "Online";
  const network = status.captive_portal ? "Sign-in page" : online;
  write("link", status.offline ? "Offline" : network);
  const reachable = `${links.length - troubled.length} of ${count(links.length, "backend")} reachable`;
  write("link-note", status.offline ? "serving what is stored" : reachable);
  fill("links", [...troubled, ...links.filter((backend) => !troubled.includes(backend))].map(
    ({ origin, link, reason }) => [wrapped(origin, reason), cell(state(link))],
  ));
}

/**
 * The nearest stored URL for each of the latest misses, under that miss's time and URL.
 * @type {Map<string, Nearest | null>}
 */
let nearest = new Map();
/** @param {Miss} miss */
const missKey = ({ last, url }) => `${last} ${url}`;

/** @param {Miss[]} misses */
async function findNearest(misses) {
  const found = new Map();
  for (const miss of misses.slice(0, MISSES_EXPLAINED)) {
    const known = nearest.get(missKey(miss));
    found.set(missKey(miss), known === undefined ? (await ask("explain", { url: miss.url })).nearest : known);
  }
  nearest = found;
}

/** @param {Status} status */
function drawMisses({ offline_misses: misses, offline }) {
  fill("misses", misses.map((miss) => {
    const near = nearest.get(missKey(miss));
    const open = opener(miss.url, () => openDetail(failureOf(miss.url) ?? miss.url));
    const note = near ? element("small", "", "A stored URL is nearly the same.", ...differences(near)) : "";
    return [element("td", "text", open, note), number(`${miss.count}`)];
  }), misses.map(({ url }) => url));
  show("fetch-misses", misses.length > 0 && !offline);
  show("clear-misses", misses.length > 0);
}

/** @param {Status} status */
function drawTunnels({ tunnelled, intercept }) {
  // A host that has been added since its last tunnel is shown among the intercepted alone.
  const rows = tunnelled.filter(({ host, reason }) => reason !== "not-listed" || !intercept.includes(host));
  fill("tunnels", rows.map(({ host, reason, tunnels, bytes }) => [
    wrapped(host, reason === "not-listed" ? null : words(reason)),
    number(`${tunnels}`),
    number(size(bytes)),
    cell(reason === "not-listed" ? interceptAction(host) : ""),
  ]), rows.map(({ host }) => host));
  fill("intercepted", intercept.map((host) => [
    wrapped(host),
    cell(action("Stop", `intercepting ${host}`, () => tell("intercept", { remove: [host] }).then(() => `Removed ${host}.`))),
  ]), intercept);
}

/** @param {Sample[]} samples */
function drawHistory(samples) {
  const [first, last] = [samples[0], samples[samples.length - 1]];
  const length = Math.max(last.at - first.at, 1);
  /** @param {Sample} sample */
  const x = (sample) => (sample.at - first.at) / length;

  /** @type {[number, number][]} */
  const ratios = [];
  samples.forEach((sample, index) => {
    const before = samples[Math.max(index - SMOOTHING, 0)];
    // With no traffic the line holds its level, since nothing has missed.
    const idle = sample.lookups === samples[Math.max(index - 1, 0)].lookups;
    const ratio = idle ? ratios.at(-1)?.[1] : (sample.hits - before.hits) / (sample.lookups - before.lookups);
    if (ratio !== undefined) ratios.push([x(sample), ratio]);
  });
  plot("ratio-chart", ratios, `Hit ratio, lately ${percent(ratios.at(-1)?.[1] ?? 0, 1)}`);

  const top = Math.max(last.bytes_saved, 1);
  plot("saved-chart", samples.map((it) => [x(it), it.bytes_saved / top]), `Bytes saved, now ${size(last.bytes_saved)}`);
  write("saved-top", size(last.bytes_saved));
  write("history-start", `${span(length / 1000)} ago`);
}

/** The partition and policy that the menu was last set from; a poll must not undo a choice. */
let menuShows = "";

/** @param {Partition[]} partitions */
function drawLeague(partitions) {
  const names = partitions.map(({ name }) => name);
  if (names.join() !== [...partitionChoice.options].map(({ value }) => value).join()) {
    partitionChoice.replaceChildren(...names.map((name) => new Option(name)));
    partitionChoice.hidden = names.length < 2;
  }
  const { name, policies, following } = partitions[partitionChoice.selectedIndex];
  const current = policies.find(({ active }) => active)?.policy ?? "";
  if (menuShows !== `${name} ${current}`) {
    menuShows = `${name} ${current}`;
    if (![...policyChoice.options].some(({ value }) => value === current)) policyChoice.add(new Option(current));
    policyChoice.value = current;
  }

  /** @param {number} share */
  const margin = (share) => (share > 0 ? element("span", "muted", ` ±${(100 * share).toFixed(1)}`) : "");
  const ranked = policies.map((it) => ({ ...it, ratio: it.hits / (it.requests || 1) }));
  fill("league", ranked.sort((a, b) => b.ratio - a.ratio).map((it) => [
    cell(`${it.policy} `, it.active ? badge("active", "good") : ""),
    number(bar(it.ratio), percent(it.hits, it.requests), margin(it.hit_ratio_margin)),
    number(percent(it.hit_bytes, it.bytes), margin(it.byte_hit_ratio_margin)),
    number(it.evictions.toLocaleString("en")),
  ]));
  show("following", following !== null);
  write("following", `${current} is following ${following}.`);
}

/** @param {Entry[]} entries */
function drawEntries(entries) {
  fill("entries", entries.slice(0, ENTRIES_SHOWN).map((it) => [
    element("td", "text", opener(it.url, () => openDetail(it.url)), element("small", "", entryNotes(it))),
    cell(...entryBadges(it)),
    element("td", "muted", it.hint ? `${count(it.hint.reads, "read")}, ${count(it.hint.writes, "write")}` : ""),
    number(heldSize(it)),
    cell(...entryActions(it.url, it.pinned)),
  ]));
  show("entries-more", entries.length > ENTRIES_SHOWN);
  write("entries-empty", search.value ? "No stored entry matches." : "Nothing is stored yet.");
}

/** Counts refreshes, so that a slow answer cannot overwrite a later one. */
let latest = 0;
/** Listing entries reads the whole index, so a poll does it only about a twentieth of the time. */
let entriesDue = 0;

/** @param {boolean} withEntries */
async function refresh(withEntries) {
  const mine = ++latest;
  const started = performance.now();
  try {
    const [status, samples, requests, entries, policies] = await Promise.all([
      ask("status"),
      ask("history"),
      ask("requests"),
      withEntries ? ask("entries", { search: search.value.trim(), limit: `${ENTRIES_SHOWN + 1}` }) : null,
      policyChoice.length ? [] : ask("policies"),
    ]);
    if (mine !== latest) return;
    for (const { name, summary } of policies) policyChoice.add(Object.assign(new Option(name), { title: summary }));
    drawSummary(status);
    drawLinkUse(status.link);
    drawMisses(status);
    drawTunnels(status);
    drawHistory([...samples, status.traffic].filter(({ at }) => at <= status.traffic.at));
    drawLeague(status.partitions);
    drawRequests(requests);
    if (entries) {
      drawEntries(entries);
      entriesDue = started + 20 * (performance.now() - started);
    }
    for (const id of ["main", "about", "switches"]) show(id, true);
    show("problem", false);
    await findNearest(status.offline_misses);
    if (mine === latest) drawMisses(status);
  } catch (error) {
    write("problem", sentence(error));
    show("problem", true);
  }
}

changes.addEventListener("start", () => latest++);
changes.addEventListener("end", () => refresh(true));

async function fetchMisses() {
  const misses = await ask("misses");
  const failures = [];
  for (const [index, { url }] of misses.entries()) {
    notify(`Fetching ${index + 1} of ${misses.length}…`);
    const { reason } = await tell("warm", { url });
    if (reason) failures.push(`${url}: ${reason}`);
  }
  const fetched = `Fetched ${misses.length - failures.length} of ${count(misses.length, "URL")}.`;
  return [fetched, ...failures.slice(0, 1)].join(" ");
}

for (const name of /** @type {const} */ (["offline", "metered", "record"])) {
  const toggle = get(name, HTMLInputElement);
  toggle.onchange = () => act(async () => {
    const { on } = await tell(name, { on: toggle.checked });
    return `${toggle.labels?.[0].textContent} is ${on ? "on" : "off"}.`;
  });
}

get("switch", HTMLFormElement).onsubmit = (event) => {
  event.preventDefault();
  const choice = { policy: policyChoice.value, partition: partitionChoice.value };
  act(() => tell("policy", choice).then(() => `Switched to ${choice.policy}, until the next start.`));
};

/** @type {ReturnType<typeof setTimeout> | undefined} */
let typingTimer;
search.oninput = () => {
  clearTimeout(typingTimer);
  entriesDue = 0;
  typingTimer = setTimeout(() => refresh(true), 200);
};
get("find", HTMLFormElement).onsubmit = (event) => event.preventDefault();
get("forget", HTMLButtonElement).onclick = () => {
  if (!confirm("Forget every offline copy, pinned or not? What needs them stops working offline.")) return;
  act(async () => {
    const { entries } = await tell("purge", { select: "offline_copies" });
    return `Forgot ${count(Number(entries), "offline copy", "offline copies")}.`;
  });
};
get("fetch-misses", HTMLButtonElement).onclick = () => act(fetchMisses);
get("clear-misses", HTMLButtonElement).onclick = () => act(() => tell("clear-misses", {}).then(() => "Cleared."));
partitionChoice.onchange = () => refresh(false);

async function poll() {
  if (!document.hidden) await refresh(performance.now() >= entriesDue);
  setTimeout(poll, POLL_MS);
}
poll();
