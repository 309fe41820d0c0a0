// Renews docs/dashboard.png: `PANNIER=BINARY node tests/browser/screenshot.js`. It shows an app that
// was used online, and then lost its link.

import { test } from "node:test";
import { launch, open, sees, startBackend, startPannier } from "./harness.js";

test("the manual's screenshot", async (t) => {
  const app = await startBackend(t, {
    "/": ["text/html", "<p>".repeat(2900)],
    "/app.3f2a91.js": ["text/javascript", ";".repeat(412_000)],
    "/api/feed?page=1&_=1699990": ["application/json", JSON.stringify(Array(900).fill("post"))],
    "/photos/17.jpg": ["image/jpeg", Buffer.alloc(188_000)],
  });
  const pannier = await startPannier(t);
  const headers = { "User-Agent": "Dalvik/2.1.0 (Linux; U; Android 14)", Cookie: "sid=4f1c", Accept: "*/*" };
  /** @param {string[]} paths */
  const visit = async (...paths) => {
    for (const path of paths) await pannier.get(app + path, { headers });
  };
  const page = ["/", "/app.3f2a91.js", "/photos/17.jpg"];
  await visit(...page, "/api/feed?page=1&_=1699990", ...page, ...page, "/private/inbox");
  await pannier.run("offline", "on");
  await visit(...page, "/private/inbox", "/api/feed?page=1&_=1699999");

  const browser = await launch();
  const dashboard = await open(t, browser, pannier.link, { viewport: { width: 1360, height: 860 } });
  t.after(() => browser.close());
  await sees(dashboard, "#misses small", "stored");
  await dashboard.locator("#requests .opener").first().click();
  await sees(dashboard, "#detail pre", "ignore_query");
  await dashboard.screenshot({ path: "docs/dashboard.png" });
});
