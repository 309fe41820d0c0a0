// Two people use one Express app from two Chromium profiles, through one proxy on its defaults.

import assert from "node:assert/strict";
import { test } from "node:test";
import { launch, startPannier } from "../browser/harness.js";
import { startApp } from "./app.js";

const DEADLINE_MS = 250;

/** A Chromium of its own, and so a profile of its own. Only loopback goes through the proxy. */
async function openProfile(t, proxy) {
  const browser = await launch(`--proxy-server=127.0.0.1:${proxy.port}`, "--proxy-bypass-list=*;<-loopback>");
  t.after(() => browser.close());
  return browser.newPage();
}

/** What the profile shows at `url`. With its own cache emptied, the body must come from the proxy. */
async function visit(page, url, { emptyCache }) {
  if (emptyCache) {
    const session = await page.context().newCDPSession(page);
    await session.send("Network.clearBrowserCache");
    await session.detach();
  }
  const response = await page.goto(url);
  assert.match(response.headers()["cache-status"] ?? "", /pannier/, "the request went past the proxy");
  if (response.ok()) await page.locator("p", { hasText: /notes/i }).waitFor();
  return (await page.locator("body").innerText()).replace(/\s+/g, " ").trim();
}

test("each user of an Express app sees only their own page", async (t) => {
  const app = await startApp();
  t.after(app.stop);
  const proxy = await startPannier(t, "--set", `link.deadline=${DEADLINE_MS}ms`);
  const me = `${app.url}/me`;
  const profiles = { alice: await openProfile(t, proxy), bob: await openProfile(t, proxy) };
  const stranger = await profiles.alice.context().browser().newPage();

  for (const [name, page] of Object.entries(profiles)) {
    await page.goto(`${app.url}/login`);
    await page.fill("input", name);
    await page.click("button");
    await page.getByText(`Notes of ${name}`).waitFor();
  }

  const eachSeesTheirOwn = async () => {
    for (const emptyCache of [false, true]) {
      for (const [name, page] of Object.entries(profiles)) {
        assert.equal(await visit(page, me, { emptyCache }), `Page of ${name} Notes of ${name}`);
      }
    }
    assert.doesNotMatch(await visit(stranger, me, { emptyCache: true }), /alice|bob/);
  };

  await t.test("while the app runs", eachSeesTheirOwn);
  await t.test("with the offline switch on", async (t) => {
    await proxy.run("offline", "on");
    t.after(() => proxy.run("offline", "off"));
    const before = app.requests;
    await eachSeesTheirOwn();
    assert.equal(app.requests, before);
  });
  await t.test("while the app is slow", () => {
    app.delay = 3 * DEADLINE_MS;
    return eachSeesTheirOwn();
  });
  await t.test("after the app has stopped", () => {
    app.stop();
    return eachSeesTheirOwn();
  });
});
