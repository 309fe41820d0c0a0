import assert from "node:assert/strict";
import { after, test } from "node:test";
import { PHONE, assertFits, launch, open, sees, startBackend, startPannier } from "./harness.js";

const browser = await launch();
after(() => browser.close());

/**
 * A dashboard on a cache that has had two misses, a hit and an answer that it may not store.
 * @param {import("node:test").TestContext} t
 * @param {import("playwright-core").BrowserContextOptions} [options]
 */
async function dashboard(t, options) {
  const backend = await startBackend(t);
  const pannier = await startPannier(t, "--policy=lru", "--set=cache.compare=fifo,lfu-ss");
  for (const path of ["/map.png", "/map.png", "/guide.pdf", "/private"]) await pannier.get(backend + path);
  const page = await open(t, browser, pannier.link, options);
  await sees(page, "#entries tr", "guide.pdf");
  return { backend, pannier, page };
}

test("it shows the ratio, the league, each request's result and reason, and hints", async (t) => {
  const { backend, page } = await dashboard(t);
  await sees(page, "#ratio", "25.0%");
  await sees(page, "#saved", "2 KiB");
  await sees(page, "#league tr", /lru\s*active/);
  await sees(page, "#league tr", "lfu-ss");
  await sees(page, "#requests tr", /hit.*map\.png/);
  await sees(page, "#requests tr", /private.*no-store/);
  await sees(page, "#entries tr", "120 reads, 3 writes");
  await sees(page, "#links tr", `${backend}reachable`);
  assert.match(await page.getAttribute("#saved-chart .line", "d") ?? "", /^M0 100.*L100 0$/);
});

test("the token leaves the address bar, survives a reload and is needed", async (t) => {
  const { page } = await dashboard(t);
  assert(!page.url().includes("token"));
  await page.reload();
  await sees(page, "#entries tr", "guide.pdf");

  const stranger = await open(t, browser, page.url());
  await sees(stranger, "#problem", "pannier status");
  assert(!(await stranger.content()).includes("guide.pdf"));
});

test("a second tab is signed in, and an outdated link signs nobody out", async (t) => {
  const { page } = await dashboard(t);
  const tab = await page.context().newPage();
  for (const query of ["", "?token=outdated"]) {
    await tab.goto(page.url() + query);
    await sees(tab, "#entries tr", "guide.pdf");
  }
});

test("search, pin and purge work by keyboard alone", async (t) => {
  const { backend, pannier, page } = await dashboard(t);
  while (await page.evaluate(() => document.activeElement?.id !== "search")) await page.keyboard.press("Tab");
  await page.keyboard.type("MAP");
  await page.locator("#entries tr", { hasText: "guide.pdf" }).waitFor({ state: "detached" });
  for (const key of ["Tab", "Tab", "Enter"]) await page.keyboard.press(key);
  await sees(page, "#entries tr", "pinned");
  assert.match(await pannier.run("status", `${backend}/map.png`), /pinned/);

  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await sees(page, "#entries-empty", "No stored entry matches");
  assert.match(await pannier.get(`${backend}/map.png`), /fwd=/);
});

test("the policy can be switched, and the entries stay", async (t) => {
  const { backend, pannier, page } = await dashboard(t);
  await page.getByRole("combobox", { name: "Policy" }).selectOption("sieve");
  await page.getByRole("button", { name: "Switch" }).click();
  await sees(page, "#league tr", /sieve\s*active/);
  assert.match(await pannier.get(`${backend}/guide.pdf`), /hit/);
});

test("what missed offline is listed, and fetched once the link is back", async (t) => {
  const { backend, pannier, page } = await dashboard(t);
  await page.getByRole("switch", { name: "Offline" }).click();
  await sees(page, "#link", "Offline");
  await pannier.get(`${backend}/unwanted`);
  await page.getByRole("button", { name: "Clear" }).click();
  await sees(page, "#notice", "Cleared");
  await pannier.get(`${backend}/timetable`);
  await sees(page, "#misses tr", "timetable");

  await page.getByRole("switch", { name: "Offline" }).click();
  await page.getByRole("button", { name: "Fetch them now" }).click();
  await sees(page, "#notice", "Fetched 1 of 1");
  assert.match(await pannier.get(`${backend}/timetable`), /hit/);
});

test("recording is plain to see, and its copies are forgotten with a button", async (t) => {
  const { backend, pannier, page } = await dashboard(t);
  assert(await page.locator("#recording").isHidden());
  await page.getByRole("switch", { name: "Record" }).click();
  await sees(page, "#recording", "Recording is on.");
  await pannier.get(`${backend}/private`);
  await sees(page, "#entries tr", /private.*offline copy/);

  page.once("dialog", (dialog) => dialog.accept());
  await page.getByRole("button", { name: "Forget offline copies" }).click();
  await sees(page, "#notice", "Forgot 1 offline copy");
  await page.locator("#entries tr", { hasText: "private" }).waitFor({ state: "detached" });
  await sees(page, "#entries tr", "guide.pdf");
});

test("a captive portal is named, here and in the status", async (t) => {
  const { backend, pannier, page } = await dashboard(t);
  // A connectivity probe that gets a page, in place of an empty answer.
  await pannier.get(`${backend}/generate_204`);
  await sees(page, "#portal", "sign-in page");
  assert.match(await pannier.run("status"), /captive portal/);
});

test("markup from traffic stays text", async (t) => {
  const { backend, page } = await dashboard(t);
  // The proxy refuses most such URLs, so the markup is put into the API's answers on their way.
  const markup = "<img src=x onerror=alert(1)>&amp;";
  await page.route("**/api/**", async (route) => {
    const response = await route.fetch();
    await route.fulfill({ response, body: (await response.text()).replaceAll(backend, markup) });
  });
  for (const table of ["requests", "entries", "links"]) await sees(page, `#${table} tr`, markup);
  await page.locator("#requests .opener").first().click();
  await sees(page, "#detail-title", markup);
  assert.equal(await page.locator("main img, aside img").count(), 0);
  await page.unrouteAll({ behavior: "ignoreErrors" });
});

test("it fits a phone, long URLs too, and follows dark mode", async (t) => {
  const { backend, pannier, page } = await dashboard(t, PHONE);
  await pannier.get(`${backend}/${"long".repeat(100)}`);
  await sees(page, "#requests tr", "longlong");
  await assertFits(page);
  await page.locator("#requests .opener").first().click();
  await sees(page, "#preview pre", "00 00");
  await assertFits(page);

  const red = () => page.evaluate(() => parseInt(getComputedStyle(document.body).backgroundColor.slice(4)));
  assert((await red()) > 200);
  await page.emulateMedia({ colorScheme: "dark" });
  assert((await red()) < 50);
});

test("it says so when the daemon has gone", async (t) => {
  const { pannier, page } = await dashboard(t);
  await pannier.stop();
  await sees(page, "#problem", "not answering");
});
