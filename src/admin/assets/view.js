// Building blocks of the pages. Text goes into the document as text nodes only, so nothing that
// traffic supplies is ever parsed as markup.

/** @typedef {string | Node} Content */
/** @typedef {"good" | "info" | "warn" | "bad" | ""} Tone */

/**
 * The element with this id, which must be of this type.
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function get(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * @param {string} id
 * @param {string} text
 */
export function write(id, text) {
  const target = get(id, HTMLElement);
  // Writing the same text again would clear a selection that the reader is about to copy.
  if (target.textContent !== text) target.textContent = text;
}

/**
 * @param {string} id
 * @param {boolean} shown
 */
export function show(id, shown) {
  get(id, HTMLElement).hidden = !shown;
}

/**
 * @param {keyof HTMLElementTagNameMap} tag
 * @param {string} className
 * @param {Content[]} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * @param {string} text
 * @param {Tone} tone
 */
export function badge(text, tone) {
  return element("span", `badge ${tone}`, text);
}

/**
 * A share from 0 to 1, as a bar.
 * @param {number} share
 */
export function bar(share) {
  const fill = element("span", "");
  fill.style.width = `${(share * 100).toFixed(1)}%`;
  return element("span", "bar", fill);
}

/** @param {Content[]} content */
export const cell = (...content) => element("td", "", ...content);
/** @param {Content[]} content */
export const number = (...content) => element("td", "number", ...content);

/**
 * A URL that opens its detail. In a table, a click anywhere on its row does too.
 * @param {string} text
 * @param {() => void} open
 */
export function opener(text, open) {
  const made = element("button", "opener", element("code", "", text));
  made.onclick = open;
  return made;
}

/** @param {MouseEvent} click */
function openRow({ target }) {
  if (!(target instanceof Element) || target.closest("button") || getSelection()?.type === "Range") return;
  const button = target.closest("tr")?.querySelector(".opener");
  if (!(button instanceof HTMLElement)) return;
  button.focus({ preventScroll: true });
  button.click();
}

/**
 * Makes a table show these rows. Rows that have not changed stay in the document, and with them
 * the reader's selection; the keyboard's focus keeps its place in a row that has.
 * @param {string} id
 * @param {HTMLElement[][]} rows
 * @param {string[]} keys what tells a row from the others when rows are added above it
 */
export function fill(id, rows, keys = rows.map((_, index) => `${index}`)) {
  const table = get(id, HTMLTableElement);
  const body = table.tBodies[0];
  body.onclick = openRow;
  const old = new Map([...body.rows].map((row) => [row.dataset.key, row]));
  const focusedRow = [...body.rows].find((row) => row.contains(document.activeElement));
  const focused = [...focusedRow?.querySelectorAll("button") ?? []].findIndex((it) => it === document.activeElement);

  const wanted = rows.map((cells, index) => {
    const row = element("tr", "", ...cells);
    row.dataset.key = keys[index];
    const same = old.get(keys[index]);
    return same?.isEqualNode(row) ? same : row;
  });
  const kept = new Set(wanted);
  for (const row of old.values()) if (!kept.has(row)) row.remove();
  let next = body.firstElementChild;
  for (const row of wanted) {
    if (row === next) next = row.nextElementSibling;
    else body.insertBefore(row, next);
  }
  if (focusedRow) {
    const row = wanted.find(({ dataset }) => dataset.key === focusedRow.dataset.key) ?? wanted.at(-1);
    const buttons = [...row?.querySelectorAll("button") ?? []];
    (buttons[focused] ?? buttons.at(-1))?.focus({ preventScroll: true });
  }

  if (table.parentElement) table.parentElement.hidden = rows.length === 0;
  document.getElementById(`${id}-empty`)?.toggleAttribute("hidden", rows.length > 0);
}

/**
 * Draws points whose coordinates run from 0 to 1.
 * @param {string} id
 * @param {[number, number][]} points
 * @param {string} description
 */
export function plot(id, points, description) {
  const chart = get(id, SVGSVGElement);
  const line = points.map(([x, y], i) => `${i ? "L" : "M"}${x * 100} ${100 - y * 100}`).join("");
  chart.querySelector(".line")?.setAttribute("d", line);
  chart.querySelector(".area")?.setAttribute("d", line && `${line}V100H${points[0][0] * 100}Z`);
  chart.setAttribute("aria-label", description);
}

/** @param {number} bytes */
export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const step = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  const amount = bytes / 1024 ** step;
  return `${Number(amount.toFixed(amount < 100 ? 1 : 0))} ${units[step]}`;
}

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/**
 * @param {number} part
 * @param {number} whole
 */
export function percent(part, whole) {
  return whole ? `${((100 * part) / whole).toFixed(1)}%` : "–";
}

/**
 * @param {number} amount
 * @param {string} one
 * @param {string} many
 */
export function count(amount, one, many = `${one}s`) {
  return `${amount.toLocaleString("en")} ${amount === 1 ? one : many}`;
}
