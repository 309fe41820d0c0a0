// The dashboard: polls the admin API, draws what it says, and passes on what the user does.

import { ask, tell } from "./api.js";
import { badge, bar, count, element, fill, get, percent, plot, show, size, span, write } from "./view.js";

/** @import { Entry, Exchange, Partition, Sample, Status } from "./api.js" */
/** @import { Content, Tone } from "./view.js" */

const POLL_MS = 2000;
const ENTRIES_SHOWN = 100;
/** A point of the hit ratio's line covers this many samples, so that light traffic is no zigzag. */
const SMOOTHING = 8;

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

const search = get("search", HTMLInputElement);
const partitionChoice = get("partition", HTMLSelectElement);
const policyChoice = get("policy", HTMLSelectElement);

/** @param {Content[]} content */
const cell = (...content) => element("td", "", ...content);
/** @param {Content[]} content */
const number = (...content) => element("td", "number", ...content);

/**
 * @param {string} text
 * @param {string | null} [note]
 */
function wrapped(text, note) {
  const code = element("code", "", text);
  code.title = text;
  return element("td", "text", code, note ? element("small", "", note) : "");
}

/** @param {Status} status */
function drawSummary({ traffic, partitions, links, ...status }) {
  write("address", `Proxy on ${status.proxy}, up ${span(traffic.at / 1000)}`);
  show("setup", status.setup_url !== null);
  get("setup", HTMLAnchorElement).href = status.setup_url ?? "";
  get("offline", HTMLInputElement).checked = status.offline;
  get("metered", HTMLInputElement).checked = status.metered;

  write("ratio", percent(traffic.hits, traffic.lookups));
  write("ratio-note", `of ${count(traffic.lookups, "lookup")}`);
  write("saved", size(traffic.bytes_saved));
  write("saved-note", `of ${size(traffic.bytes_served)} served`);

  /** @param {"bytes" | "capacity" | "entries"} figure */
  const total = (figure) => partitions.reduce((sum, partition) => sum + partition[figure], 0);
  write("stored", size(total("bytes")));
  const room = `of ${size(total("capacity"))}, in ${count(total("entries"), "entry", "entries")}`;
  write("stored-note", status.writable ? room : "not storing: the disk refuses writes");

  const troubled = links.filter(({ link }) => link !== "reachable");
  const online = troubled.length ? "Troubled" : "Online";
  write("link", status.offline ? "Offline" : online);
  const reachable = `${links.length - troubled.length} of ${count(links.length, "backend")} reachable`;
  write("link-note", status.offline ? "serving what is stored" : reachable);
  fill("links", [...troubled, ...links.filter((backend) => !troubled.includes(backend))].map(
    ({ origin, link, reason }) => [wrapped(origin, reason), cell(badge(link, TONES[link]))],
  ));

  fill("misses", status.offline_misses.map(({ url }) => [wrapped(url)]));
  show("fetch-misses", status.offline_misses.length > 0 && !status.offline);
  show("clear-misses", status.offline_misses.length > 0);
}

/** @param {Status} status */
function drawTunnels({ tunnelled, intercept }) {
  fill("tunnels", tunnelled.map((it) => [wrapped(it.host), number(`${it.tunnels}`), number(size(it.bytes))]));
  // This line is meant to be pasted into a shell, so only a plain name from traffic goes into it.
  const next = tunnelled
    .map(({ host }) => host.replace(/:\d+$/, ""))
    .find((name) => /^[\w.-]+$/.test(name) && !intercept.includes(name));
  show("intercept", next !== undefined);
  write("intercept-flag", `--set 'tls.intercept=${[...intercept, next].join(",")}'`);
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

  const ranked = policies.map((it) => ({ ...it, ratio: it.hits / (it.requests || 1) }));
  fill("league", ranked.sort((a, b) => b.ratio - a.ratio).map((it) => [
    cell(`${it.policy} `, it.active ? badge("active", "good") : ""),
    number(bar(it.ratio), percent(it.hits, it.requests)),
    number(percent(it.hit_bytes, it.bytes)),
    number(it.evictions.toLocaleString("en")),
  ]));
  show("following", following !== null);
  write("following", `${current} is following ${following}.`);
}

/** @param {Exchange[]} requests */
function drawRequests(requests) {
  // The set-up page's live check would crowd out the traffic.
  fill("requests", requests.filter(({ reason }) => reason !== "own-page").map((it) => [
    element("td", "muted", new Date(it.time).toLocaleTimeString([], { hour12: false })),
    cell(badge(it.result, TONES[it.result] ?? "")),
    wrapped(
      it.method === "GET" ? it.url : `${it.method} ${it.url}`,
      it.why_not ? `Not stored: ${it.why_not}` : it.reason?.replace(/[-_]/g, " "),
    ),
    number(`${it.status}`),
    number(size(it.bytes)),
    number(`${it.ms < 10 ? it.ms.toFixed(1) : Math.round(it.ms)} ms`),
  ]));
}

/** @param {Entry[]} entries */
function drawEntries(entries) {
  /**
   * @param {string} label
   * @param {"pin" | "unpin" | "purge"} action
   * @param {string} done
   * @param {string} url
   */
  const button = (label, action, done, url) => {
    const made = element("button", "", label);
    made.ariaLabel = `${label} ${url}`;
    made.onclick = () => act(() => tell(action, { select: { url } }).then(() => `${done} ${url}`));
    return made;
  };
  fill("entries", entries.slice(0, ENTRIES_SHOWN).map(({ url, ttl, pinned, hint, ...it }) => [
    wrapped(url, [
      it.private && `personal${it.named_by.length ? ` (${it.named_by.join(", ")})` : ""}`,
      it.format_1 && "from format 1, so served only offline",
      it.vary && `varies by ${it.vary}`,
    ].filter(Boolean).join("; ")),
    cell(ttl > 0 ? badge(`fresh, ${span(ttl)}`, "good") : badge("stale", ""), " ", pinned ? badge("pinned", "info") : ""),
    element("td", "muted", hint ? `${count(hint.reads, "read")}, ${count(hint.writes, "write")}` : ""),
    number(it.held < it.length ? `${size(it.held)} of ${size(it.length)}` : size(it.length)),
    cell(
      pinned ? button("Unpin", "unpin", "Unpinned", url) : button("Pin", "pin", "Pinned", url),
      button("Purge", "purge", "Purged", url),
    ),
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
  } catch (error) {
    write("problem", sentence(error));
    show("problem", true);
  }
}

/** @param {unknown} error */
function sentence(error) {
  return error instanceof Error ? error.message : `${error}`;
}

/** @type {ReturnType<typeof setTimeout> | undefined} */
let noticeTimer;

/** @param {string} text */
function notify(text) {
  write("notice", text);
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => write("notice", ""), 5000);
}

/**
 * Makes a change, says how it went, and shows its effect.
 * @param {() => Promise<string>} change
 */
async function act(change) {
  latest++;
  notify(await change().catch(sentence));
  await refresh(true);
}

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

for (const name of /** @type {const} */ (["offline", "metered"])) {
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
get("fetch-misses", HTMLButtonElement).onclick = () => act(fetchMisses);
get("clear-misses", HTMLButtonElement).onclick = () => act(() => tell("clear-misses", {}).then(() => "Cleared."));
partitionChoice.onchange = () => refresh(false);

async function poll() {
  if (!document.hidden) await refresh(performance.now() >= entriesDue);
  setTimeout(poll, POLL_MS);
}
poll();
