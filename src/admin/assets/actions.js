// What the user can change from more than one place, and the notice that says how it went.

import { tell } from "./api.js";
import { element, write } from "./view.js";

/** Fires `start` when a change is sent, and `end` when it has been answered. */
export const changes = new EventTarget();

/** @type {ReturnType<typeof setTimeout> | undefined} */
let noticeTimer;

/** @param {unknown} error */
export function sentence(error) {
  return error instanceof Error ? error.message : `${error}`;
}

/** @param {string} text */
export function notify(text) {
  write("notice", text);
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => write("notice", ""), 5000 + 30 * text.length);
}

/**
 * Makes a change, and says how it went.
 * @param {() => Promise<string>} change
 */
export async function act(change) {
  changes.dispatchEvent(new Event("start"));
  notify(await change().catch(sentence));
  changes.dispatchEvent(new Event("end"));
}

/**
 * @param {string} label
 * @param {string} subject what it acts on, for those who cannot see the row
 * @param {() => Promise<string>} change
 */
export function action(label, subject, change) {
  const made = element("button", "", label);
  made.ariaLabel = `${label} ${subject}`;
  made.onclick = () => act(change);
  return made;
}

/**
 * The buttons for every stored copy of a URL.
 * @param {string} url
 * @param {boolean} pinned
 */
export function entryActions(url, pinned) {
  /**
   * @param {"pin" | "unpin" | "purge"} name
   * @param {string} done
   */
  const send = (name, done) => () => tell(name, { select: { url } }).then(() => `${done} ${url}`);
  return [
    pinned ? action("Unpin", url, send("unpin", "Unpinned")) : action("Pin", url, send("pin", "Pinned")),
    action("Purge", url, send("purge", "Purged")),
  ];
}

/**
 * The button that intercepts a tunnelled host, or "" if there should be none. A client chooses the
 * name, so one that would be a wildcard gets no button.
 * @param {string} host
 */
export function interceptAction(host) {
  if (!/^[\w.:-]+$/.test(host)) return "";
  return action("Intercept", host, async () => {
    await tell("intercept", { add: [host] });
    return `Intercepting ${host}. The device must trust pannier’s CA: see “Set up a device”.`;
  });
}
