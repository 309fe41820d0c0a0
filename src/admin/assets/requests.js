// The list of recent requests, and its filters.

import { isOpen, openDetail } from "./detail.js";
import { clockTime, state, took, words } from "./traffic.js";
import { cell, count, element, fill, get, number, opener, show, size, write } from "./view.js";

/** @import { Exchange } from "./api.js" */

/** The first of these that a User-Agent holds names the device. Android's also says Linux. */
const SYSTEMS = ["Android", "iPhone", "iPad", "Windows", "Macintosh", "Linux"];

const form = get("filters", HTMLFormElement);
const text = get("filter-text", HTMLInputElement);
const paused = get("pause", HTMLInputElement);

/** @param {Exchange} request */
function hostOf({ url, server_name }) {
  // A tunnel and the requests of an intercepted one come under the same name.
  const authority = url.replace(/^\w+:\/\//, "").split(/[/?]/)[0];
  const port = authority.match(/:\d+$/)?.[0] ?? "";
  const host = server_name?.includes(":") ? `[${server_name}]` : server_name;
  return (host ? host + port : authority).replace(/:443$/, "");
}

/**
 * Its address, and that with its kind of client: an emulator has the address of its host.
 * @param {Exchange} request
 */
function devicesOf({ client, user_agent }) {
  const kind = SYSTEMS.find((name) => user_agent?.includes(name)) ?? user_agent?.split(/[/ ]/)[0].slice(0, 24);
  return kind ? [client, `${client} · ${kind}`] : [client];
}

/** @param {Exchange} request */
const resultsOf = ({ result, status, reason, why_not }) => [
  result,
  ...(status >= 400 || reason === "broken-transfer" ? ["failed"] : []),
  ...(why_not ? ["not stored"] : []),
];

/** Each menu, with the choices in it that a request comes under. */
const MENUS = [
  { menu: get("filter-host", HTMLSelectElement), of: (/** @type {Exchange} */ it) => [hostOf(it)] },
  { menu: get("filter-device", HTMLSelectElement), of: devicesOf },
  { menu: get("filter-result", HTMLSelectElement), of: resultsOf },
];

/** @type {Exchange[]} */
let listed = [];

/** @param {(typeof MENUS)[number]} filter */
function drawMenu({ menu, of }) {
  const chosen = menu.value;
  const choices = [...new Set([chosen, ...listed.flatMap(of)])].filter(Boolean).sort();
  const [all, ...old] = menu.options;
  // Replacing the options would move them under the pointer of someone who is choosing.
  if (menu.matches(":focus") && old.length > 0) {
    menu.append(...choices.filter((it) => !old.some(({ value }) => value === it)).map((it) => new Option(it, it)));
  } else if (choices.join("\n") !== old.map(({ value }) => value).join("\n")) {
    menu.replaceChildren(all, ...choices.map((it) => new Option(it, it)));
    menu.value = chosen;
  }
}

/** @param {Exchange} it */
function row(it) {
  const target = it.server_name ? hostOf(it) : it.url;
  const note = it.why_not ? `Not stored: ${it.why_not}` : words(it.reason ?? "");
  const open = opener(it.method === "GET" ? target : `${it.method} ${target}`, () => openDetail(it));
  if (isOpen(it)) open.ariaCurrent = "true";
  return [
    element("td", "muted", clockTime(it)),
    cell(state(it.result)),
    element("td", it.status >= 400 ? "failed" : "", `${it.status}`),
    element("td", "text", open, note ? element("small", "", note) : ""),
    element("td", "muted device", devicesOf(it).at(-1) ?? ""),
    number(size(it.bytes)),
    number(took(it)),
  ];
}

/** @param {Exchange[]} [requests] the latest first; without them, the same are drawn again */
export function drawRequests(requests) {
  // The set-up page's live check would crowd out the traffic.
  if (requests && !paused.checked) listed = requests.filter(({ reason }) => reason !== "own-page");
  MENUS.forEach(drawMenu);
  const wanted = text.value.trim().toLowerCase();
  const shown = listed.filter((it) =>
    `${it.method} ${it.url} ${it.server_name ?? ""} ${it.status}`.toLowerCase().includes(wanted)
    && MENUS.every(({ menu, of }) => !menu.value || of(it).includes(menu.value)));
  fill("requests", shown.map(row), shown.map(({ id }) => `${id}`));

  const isFiltered = wanted !== "" || MENUS.some(({ menu }) => menu.value);
  show("clear-filters", isFiltered);
  write("requests-count", `${isFiltered ? `${shown.length} of ` : ""}${count(listed.length, "request")}`);
  write("requests-empty", isFiltered
    ? "No recent request matches."
    : "No requests yet. Point a client at the proxy and they appear here.");
}

/**
 * The latest listed request for this URL that failed.
 * @param {string} url
 */
export function failureOf(url) {
  return listed.find((it) => it.url === url && it.result === "error");
}

form.oninput = () => drawRequests();
form.addEventListener("submit", (event) => event.preventDefault());
get("clear-filters", HTMLButtonElement).onclick = () => {
  form.reset();
  text.focus();
  drawRequests();
};
get("detail", HTMLElement).addEventListener("subject", () => drawRequests());
