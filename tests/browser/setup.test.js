import assert from "node:assert/strict";
import { X509Certificate, createHash } from "node:crypto";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { after, test } from "node:test";
import tls from "node:tls";
import { runInNewContext } from "node:vm";
import { PHONE, assertFits, launch, open, sees, startPannier } from "./harness.js";

const browser = await launch();
after(() => browser.close());

/**
 * Offline, so that no request of Chromium's own is passed on.
 * @param {import("node:test").TestContext} t
 */
async function offlinePannier(t) {
  const pannier = await startPannier(t);
  await pannier.run("offline", "on");
  return { ...pannier, address: `http://127.0.0.1:${pannier.port}` };
}

test("without the proxy the check says no, and the page fits a phone", async (t) => {
  const { address, port } = await offlinePannier(t);
  const page = await open(t, browser, address, PHONE);
  await sees(page, "#proxied", /^no$/);
  await sees(page, "#port", `${port}`);
  for (const summary of await page.locator("summary").all()) await summary.click();
  await sees(page, "pre", `http_proxy 10.0.2.2:${port}`);
  await assertFits(page);
});

test("through the proxy the check finds that the CA is not trusted", async (t) => {
  const { address } = await offlinePannier(t);
  const page = await open(t, browser, address, { proxy: { server: address } });
  await sees(page, "#proxied", /^yes$/);
  await sees(page, "#trusted", /^no$/);
});

test("with the certificate trusted the check passes, even after a refusal", async (t) => {
  const { address, connect, run } = await offlinePannier(t);
  await sees(await open(t, browser, address, { proxy: { server: address } }), "#trusted", /^no$/);

  // Chromium takes no CA on its command line, so Node checks the chain and Chromium gets its key.
  const socket = await connect("pannier.test:443");
  const secured = tls.connect({ socket, servername: "pannier.test", ca: await run("ca") });
  await once(secured, "secureConnect");
  const key = secured.getPeerX509Certificate()?.publicKey.export({ type: "spki", format: "der" });
  secured.destroy();
  const digest = createHash("sha256").update(key ?? "").digest("base64");
  const trusting = await launch(`--ignore-certificate-errors-spki-list=${digest}`);
  try {
    const page = await trusting.newPage({ proxy: { server: address } });
    await page.goto("http://pannier.test/");
    await sees(page, "#trusted", /^yes$/);
  } finally {
    await trusting.close();
  }
});

test("each kind of phone finds its own steps open", async (t) => {
  const { address } = await offlinePannier(t);
  for (const [userAgent, steps] of [
    ["Mozilla/5.0 (Linux; Android 14)", "Android phone"],
    ["Mozilla/5.0 (iPhone; CPU iPhone OS 17_0 like Mac OS X)", "iOS simulator"],
  ]) {
    const page = await open(t, browser, address, { ...PHONE, userAgent });
    await sees(page, "details[open]", steps);
    assert.equal(await page.locator("details[open]").count(), 1);
  }
});

test("the downloads hold the CA, and the PAC file names the proxy", async (t) => {
  const { address, port, run } = await offlinePannier(t);
  const ca = new X509Certificate(await run("ca")).raw;
  const page = await open(t, browser, address);
  /** @param {string} name */
  const download = async (name) => {
    const [file] = await Promise.all([page.waitForEvent("download"), page.getByRole("link", { name }).click()]);
    return readFile(await file.path());
  };
  assert.deepEqual(await download("Certificate for Android"), ca);

  const blank = await open(t, browser, "about:blank");
  const data = await blank.evaluate((xml) => {
    const plist = new DOMParser().parseFromString(xml, "text/xml");
    return plist.querySelector("parsererror") ? "" : plist.querySelector("plist > dict > array > dict > data")?.textContent;
  }, `${await download("Profile for iOS")}`);
  assert.equal(data, ca.toString("base64"));

  const pac = await (await fetch(`${address}/proxy.pac`)).text();
  const route = runInNewContext(`${pac}; FindProxyForURL("http://a.test/", "a.test")`);
  assert.equal(route, `PROXY 127.0.0.1:${port}; DIRECT`);
});
