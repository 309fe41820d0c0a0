// The set-up page's live check. It asks for a reserved name that only pannier answers: over HTTP
// that works if the proxy is in use, and over HTTPS if the CA is trusted as well.

import { get, write } from "./view.js";

const RECHECK_MS = 3000;
const PATIENCE_MS = 4000;

/** @param {"http" | "https"} scheme */
async function answers(scheme) {
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), PATIENCE_MS);
  try {
    const url = `${scheme}://${document.body.dataset.checkHost}/check`;
    const response = await fetch(url, { cache: "no-store", signal: abort.signal });
    return (await response.text()) === "pannier";
  } catch {
    return false;
  } finally {
    clearTimeout(timer);
  }
}

/**
 * @param {string} id
 * @param {string} text
 * @param {import("./view.js").Tone} tone
 */
function verdict(id, text, tone) {
  write(id, text);
  get(id, HTMLElement).className = `badge ${tone}`;
}

async function check() {
  if (!(await answers("http"))) {
    verdict("proxied", "no", "bad");
    verdict("trusted", "not yet known", "");
    write("advice", "Set the proxy as in step 1. This check repeats by itself.");
  } else if (!(await answers("https"))) {
    verdict("proxied", "yes", "good");
    verdict("trusted", "no", "warn");
    write("advice", "Plain HTTP is cached already. For HTTPS, go on to step 2.");
  } else {
    verdict("proxied", "yes", "good");
    verdict("trusted", "yes", "good");
    write("advice", "This browser is ready. Apps may need more: see “Good to know”.");
  }
  setTimeout(check, RECHECK_MS);
}

/** The id of the steps that this device most likely needs. */
function likelySteps() {
  const agent = navigator.userAgent;
  if (location.hostname === "10.0.2.2") return "android-emulator";
  if (agent.includes("Android")) return "android";
  // An iPad calls itself a Mac, but no Mac has a touch screen.
  const ios = /iPhone|iPad/.test(agent) || (agent.includes("Mac") && navigator.maxTouchPoints > 1);
  if (!ios) return undefined;
  return ["127.0.0.1", "localhost"].includes(location.hostname) ? "ios-simulator" : "ios";
}

const steps = likelySteps();
if (steps) get(steps, HTMLDetailsElement).open = true;
check();
