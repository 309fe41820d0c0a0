// A signed-in app is used once in Chromium with recording on, over intercepted HTTPS. Then its
// backend stops and pannier restarts.

import assert from "node:assert/strict";
import { mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { startNotes } from "./notes.js";
import { launchThrough, run, scratch, startProxy } from "./processes.js";

async function selfSigned(dir) {
  const words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=notes -keyout key -out cert"
    + " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
  await run("openssl", words.split(" "), { cwd: dir });
  return { key: await readFile(join(dir, "key")), cert: await readFile(join(dir, "cert")) };
}

/** Gives Chromium a home in which it trusts this CA, as a user on Linux would. */
async function trust(home, pem) {
  const store = join(home, ".pki/nssdb");
  await mkdir(store, { recursive: true });
  await writeFile(join(home, "ca.pem"), pem);
  await run("certutil", ["-d", `sql:${store}`, "-N", "--empty-password"]);
  await run("certutil", ["-d", `sql:${store}`, "-A", "-t", "C,,", "-n", "pannier", "-i", join(home, "ca.pem")]);
  process.env.HOME = home;
}

/** Who the page is for, and what it has loaded. */
async function screen(page, url) {
  // A change of fragment alone would load nothing.
  await page.goto("about:blank");
  const response = await page.goto(url);
  if (!response.ok()) return `status ${response.status()}`;
  return `${await page.innerText("h1")}: ${await page.innerText("main:not(:empty)")}`;
}

async function write(page) {
  await page.click("button");
  return page.innerText("[role=status]:not(:empty)");
}

test("a recorded app shows its user the same screens with no backend", async (t) => {
  const dir = await scratch();
  const app = await startNotes(await selfSigned(dir));
  t.after(app.stop);
  const proxy = await startProxy(t, "--set=tls.intercept=127.0.0.1", `--set=tls.extra_roots=${join(dir, "cert")}`);
  await trust(dir, await proxy.ca());
  const browser = await launchThrough(t, proxy);
  const [alice, bob, stranger] = [await browser.newPage(), await browser.newPage(), await browser.newPage()];
  const [list, note] = [`${app.url}/`, `${app.url}/notes#1`];

  await proxy.run("record", "on");
  for (const [name, page] of Object.entries({ alice, bob })) {
    await page.goto(`${app.url}/login`);
    await page.fill("input", name);
    await page.click("button");
    await page.getByText(`Plans of ${name}`).waitFor();
  }
  // Online a copy is never a hit, so the list shows the write. Offline the same write must fail.
  assert.equal(await write(alice), "Saved");
  const screens = async () => [await screen(alice, note), await screen(alice, list)];
  const online = await screens();
  assert.deepEqual(online, ["alice: Secret of alice", "alice: Plans of alice, Milk"]);

  const worksOffline = async () => {
    assert.deepEqual(await screens(), online);
    assert.equal(await write(alice), "Not saved");
    assert.deepEqual(await screens(), online);
    assert.equal(await screen(bob, list), "bob: Plans of bob");
    // Bob's page loads, and sends the very query that Alice's note answered.
    assert.equal(await screen(bob, note), "bob: Cannot load");
    for (const url of [list, note]) assert.match(await screen(stranger, url), /status 50[24]/);
  };
  await t.test("with the offline switch on", async (t) => {
    await proxy.run("offline", "on");
    t.after(() => proxy.run("offline", "off"));
    await worksOffline();
  });
  await t.test("with the backend stopped and pannier restarted", async () => {
    app.stop();
    await proxy.restart();
    await worksOffline();
  });
});
