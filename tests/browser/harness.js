// A pannier, a backend and a Chromium, all on loopback.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import http from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { chromium } from "playwright-core";

/** @import { Browser, BrowserContextOptions, Page } from "playwright-core" */
/** @import { TestContext } from "node:test" */

const BINARY = process.env.PANNIER ?? "target/release/pannier";

export const PHONE = { viewport: { width: 360, height: 740 }, isMobile: true, hasTouch: true };

/**
 * Starts a daemon that lasts as long as the test.
 * @param {TestContext} t
 * @param {string[]} flags
 */
export async function startPannier(t, ...flags) {
  const dir = await mkdtemp(join(tmpdir(), "pannier-"));
  const daemon = spawn(BINARY, ["--listen=0", "--admin-listen=0", "--data-dir", dir, ...flags], { stdio: "ignore" });
  const exited = once(daemon, "exit");
  const stop = async () => {
    daemon.kill("SIGKILL");
    await exited;
  };
  t.after(() => stop().then(() => rm(dir, { recursive: true })));

  /** @param {string[]} words */
  const run = async (...words) => {
    const { stdout } = await promisify(execFile)(BINARY, [...words, "--admin-listen=0", "--data-dir", dir]);
    return stdout;
  };
  let status = "";
  for (let tries = 0; !status; tries++) {
    assert(tries < 200 && daemon.exitCode === null, "pannier did not start");
    await sleep(50);
    // Until its index is loaded, it stores nothing.
    status = await run("health", "--ready").then(() => run("status"), () => "");
  }
  const port = Number(status.match(/ on 127\.0\.0\.1:(\d+)/)?.[1]);
  const link = status.match(/http:\S+token=\w+/)?.[0] ?? assert.fail(status);

  return {
    port,
    link,
    run,
    stop,
    /**
     * @param {string} url
     * @param {http.RequestOptions} [options]
     */
    async get(url, options) {
      const [response] = await once(http.get({ host: "127.0.0.1", port, path: url, agent: false, ...options }), "response");
      await once(response.resume(), "end");
      return response.headers["cache-status"];
    },
    /**
     * @param {string} authority
     * @returns {Promise<import("node:net").Socket>}
     */
    async connect(authority) {
      const request = http.request({ host: "127.0.0.1", port, method: "CONNECT", path: authority });
      return (await once(request.end(), "connect"))[1];
    },
  };
}

/**
 * Starts a backend whose answers may be stored for an hour, but for those under /private.
 * @param {TestContext} t
 * @param {Record<string, [type: string, body: string | Buffer]>} files any other path has 2 KiB
 */
export async function startBackend(t, files = {}) {
  const server = http.createServer((request, response) => {
    response.setHeader("Cache-Control", request.url?.startsWith("/private") ? "no-store" : "max-age=3600");
    response.setHeader("Cache-Hint", "reads=120, writes=3, total=9000");
    const [type, body] = files[request.url ?? ""] ?? ["application/octet-stream", Buffer.alloc(2048)];
    response.setHeader("Content-Type", type).end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}`;
}

/**
 * Starts a Chromium that resolves no name, so that nothing leaves the machine.
 * @param {string[]} flags
 */
export function launch(...flags) {
  return chromium.launch({
    executablePath: process.env.CHROMIUM ?? "/usr/bin/chromium",
    args: ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", ...flags],
  });
}

/**
 * Opens a page. A script error or a breach of the content policy fails the test.
 * @param {TestContext} t
 * @param {Browser} browser
 * @param {string} url
 * @param {BrowserContextOptions} [options]
 */
export async function open(t, browser, url, options) {
  const page = await (await browser.newContext(options)).newPage();
  /** @type {string[]} */
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => /Content.Security.Policy|Trusted/i.test(message.text()) && faults.push(message.text()));
  t.after(async () => {
    await page.context().close();
    assert.deepEqual(faults, []);
  });
  await page.goto(url);
  return page;
}

/**
 * Waits until an element under `selector` has the text.
 * @param {Page} page
 * @param {string} selector
 * @param {string | RegExp} hasText
 */
export function sees(page, selector, hasText) {
  return page.locator(selector, { hasText }).first().waitFor();
}

/**
 * Neither the page nor any box in it scrolls sideways.
 * @param {Page} page
 */
export async function assertFits(page) {
  const tooWide = await page.evaluate((width) => [...document.querySelectorAll("html, .card, .scroll, pre, aside")]
    .filter((box) => box.scrollWidth > Math.min(box.clientWidth + 1, width))
    .map((box) => box.outerHTML.slice(0, 80)), PHONE.viewport.width);
  assert.deepEqual(tooWide, []);
}
