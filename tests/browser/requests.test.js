// "Why did my app break offline?", answered with no terminal.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { after, test } from "node:test";
import tls from "node:tls";
import { launch, open, sees, startBackend, startPannier } from "./harness.js";

/** @import { Page } from "playwright-core" */

const browser = await launch();
after(() => browser.close());

/**
 * An open dashboard that has seen no traffic.
 * @param {import("node:test").TestContext} t
 * @param {Parameters<typeof startBackend>[1]} [files]
 */
async function dashboard(t, files) {
  const backend = await startBackend(t, files);
  const pannier = await startPannier(t);
  const page = await open(t, browser, pannier.link, { permissions: ["clipboard-read", "clipboard-write"] });
  await sees(page, "#requests-empty", "No requests yet");
  return { backend, pannier, page };
}

/**
 * Opens the latest request whose row has the text.
 * @param {Page} page
 * @param {string | RegExp} hasText
 */
const inspect = (page, hasText) => page.locator("#requests tr", { hasText }).first().locator("td").first().click();

/**
 * @param {Page} page
 * @param {string} name
 */
const press = (page, name) => page.locator("#detail").getByRole("button", { name }).first().click();

test("requests are filtered by host, device, result and text", async (t) => {
  const { backend, pannier, page } = await dashboard(t);
  const other = await startBackend(t);
  const phone = { headers: { "User-Agent": "Dalvik/2.1.0 (Linux; U; Android 14)" } };
  await pannier.get(`${backend}/a`);
  await pannier.get(`${backend}/a`, phone);
  await pannier.get(`${backend}/private`, phone);
  await pannier.get(`${other}/b`, phone);
  await sees(page, "#requests-count", "4 requests");

  for (const [name, choice, left] of /** @type {const} */ ([
    ["Host", new URL(backend).host, 3],
    ["Device", "127.0.0.1 · Android", 2],
    ["Result", "hit", 1],
    ["Result", "not stored", 1],
  ])) {
    await page.getByRole("combobox", { name }).selectOption(choice);
    assert.equal(await page.locator("#requests tbody tr").count(), left, choice);
  }
  await sees(page, "#requests tr", "private");
  await page.locator("#filter-text").fill("nowhere");
  await sees(page, "#requests-empty", "No recent request matches");
  await page.getByRole("button", { name: "Show all" }).click();
  assert.equal(await page.locator("#requests tbody tr").count(), 4);
});

test("a request shows its fields, the decision, its body and the rule that would store it", async (t) => {
  const json = '{"id":12345678901234567890,"name":"a, b"}';
  const { backend, pannier, page } = await dashboard(t, { "/private/me": ["application/json", json] });
  await pannier.get(`${backend}/private/me`, { headers: { Authorization: "Bearer SECRET", Cookie: "sid=SECRET" } });
  await inspect(page, "/private/me");
  for (const text of ["the backend said no-store", "Bearer ********", "sid=********", "Cache-Status", "none matches"]) {
    await sees(page, "#detail", text);
  }
  assert.equal(await page.textContent("#preview pre"), '{\n  "id": 12345678901234567890,\n  "name": "a, b"\n}');
  assert(!(await page.content()).includes("SECRET"));
  await press(page, "Copy");
  await sees(page, "#notice", "Copied");
  assert.match(await page.evaluate(() => navigator.clipboard.readText()), /^\[\[rules\]\]\nhost = .*\npath = "\/private\/me"/);

  await page.keyboard.press("Escape");
  await page.locator("#detail").waitFor({ state: "hidden" });
  assert.match(await page.evaluate(() => document.activeElement?.textContent ?? ""), /private\/me$/);
});

test("an offline miss shows how it differs from what is stored, and can be fetched, pinned and purged", async (t) => {
  const { backend, pannier, page } = await dashboard(t);
  const [missed, signedIn] = [`${backend}/feed?page=1&_=1699999`, { headers: { Cookie: "sid=1" } }];
  await pannier.get(`${backend}/feed?page=1&_=1690000`);
  await pannier.run("offline", "on");
  await pannier.get(missed, signedIn);
  await sees(page, "#misses tr", "_=1699999 asked, _=1690000 stored");
  await page.locator("#misses .opener").click();
  await sees(page, "#detail .nearest", "_=1690000");
  await sees(page, "#detail pre", 'ignore_query = ["_"]');
  await press(page, "Fetch now");
  await sees(page, "#notice", /Cannot fetch it.*offline/);

  await pannier.run("offline", "off");
  await press(page, "Fetch now");
  await sees(page, "#detail .copies", "matches this request");
  assert.match(await pannier.get(missed, signedIn), /hit/);
  await press(page, "Pin");
  await sees(page, "#detail .copies", "pinned");
  await press(page, "Purge");
  await sees(page, "#detail", "Nothing is stored for this URL");
});

test("a paused list stays still, and a request that has since been dropped shows its URL", async (t) => {
  const { backend, pannier, page } = await dashboard(t);
  await pannier.get(`${backend}/first`);
  await sees(page, "#requests tr", "/first");
  await page.getByRole("switch", { name: "Pause" }).click();
  for (let sent = 0; sent < 520; sent++) await pannier.get(`${backend}/later`);
  await sees(page, "#ratio-note", "521 lookups");
  await inspect(page, "/first");
  await sees(page, "#detail", "no longer among the latest");
  await sees(page, "#detail .copies", "fresh");
});

test("no stored page or image runs a script, and an image is drawn", async (t) => {
  const script = "<script>localStorage.ran = 1</script>";
  const { backend, pannier, page } = await dashboard(t, {
    "/page": ["text/html", `${script}<img src=x onerror="localStorage.ran = 1">`],
    "/drawing": ["image/svg+xml", `<svg xmlns="http://www.w3.org/2000/svg">${script}</svg>`],
    "/photo": ["image/png", await readFile(new URL("../../docs/dashboard.png", import.meta.url))],
  });
  for (const path of ["/page", "/drawing", "/photo"]) await pannier.get(backend + path, { headers: { "X-Note": script } });
  for (const path of ["/page", "/drawing"]) {
    await inspect(page, path);
    await sees(page, "#detail dd", script);
    await sees(page, "#preview pre", script);
  }
  const previewing = page.waitForRequest(/api\/preview/);
  await inspect(page, "/photo");
  await sees(page, "#preview", /An image of \d+ × \d+/);
  assert.equal(await page.locator("#detail :is(script, img, svg, iframe)").count(), 0);

  // Opened by itself, a preview is JSON, whatever the body's type.
  const response = await page.goto(`${(await previewing).url()}&${new URL(pannier.link).searchParams}`);
  assert.equal(response?.headers()["content-type"], "application/json");
  assert.equal(await page.evaluate(() => localStorage.ran), undefined);
});

test("a tunnelled host is intercepted with one click", async (t) => {
  const { backend, pannier, page } = await dashboard(t);
  const ca = await pannier.run("ca");
  // The backend speaks no TLS, so a handshake succeeds only if pannier answers it.
  const handshake = async () => {
    const stream = tls.connect({ socket: await pannier.connect(new URL(backend).host), servername: "api.test", ca });
    return once(stream, "secureConnect").then(() => true, () => false).finally(() => stream.destroy());
  };
  assert(!(await handshake()));
  await sees(page, "#tunnels tr", /api\.test.*[1-9][\d.]* (Ki)?B/);
  await inspect(page, "CONNECT api.test");
  await sees(page, "#detail", "Its host was not intercepted");
  await page.locator("#tunnels").getByRole("button", { name: "Intercept api.test" }).click();
  await sees(page, "#intercepted tr", "api.test");
  assert(await handshake());

  await page.getByRole("button", { name: "Stop intercepting api.test" }).click();
  await sees(page, "#tunnels tr", "api.test");
  assert(!(await handshake()));
});
