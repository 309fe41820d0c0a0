// One URL is warmed, its server stops, and a real client then uses it through the proxy.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { mkdir, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { freePort, launchThrough, run, scratch, startNginx, startProxy, startServer } from "./processes.js";

const PYTHON_DOC = "/usr/share/doc/python3/html";

test("Chromium loads a warmed page of python3-doc with no failed request", async (t) => {
  const [nginx, proxy] = [await startNginx(t, PYTHON_DOC), await startProxy(t)];
  const url = `${nginx.url}/library/turtle.html`;
  t.diagnostic(await proxy.run("warm", url));
  await nginx.stop();

  const page = await (await launchThrough(t, proxy)).newPage();
  const [loaded, failed] = [[], []];
  page.on("response", (response) => (response.ok() ? loaded : failed).push(response.url()));
  page.on("requestfailed", (request) => failed.push(request.url()));
  await page.goto(url, { waitUntil: "networkidle" });
  assert.deepEqual(failed, []);
  assert.match(await page.title(), /Turtle graphics/);
  // The page reaches basic.css only through a chain of imports.
  for (const name of ["basic.css", "jquery.js", "turtle-star.png"]) assert(loaded.some((it) => it.endsWith(name)), name);
  t.diagnostic(`Chromium loaded ${loaded.length} URLs`);
});

const STREAMS = {
  "encrypted MPEG-TS": "-hls_key_info_file key.info",
  "fragmented MP4": "-hls_segment_type fmp4",
  "byte ranges of one file": "-hls_flags single_file",
};

for (const [kind, flags] of Object.entries(STREAMS)) {
  test(`ffmpeg plays a warmed HLS stream of ${kind} to its end`, async (t) => {
    const dir = await scratch();
    const ffmpeg = (line, env) => run("sh", ["-c", `ffmpeg -nostdin -v error -xerror ${line}`], { cwd: dir, env });
    await writeFile(join(dir, "secret.key"), randomBytes(16));
    await writeFile(join(dir, "key.info"), "/secret.key\nsecret.key\n");
    await ffmpeg(`-f lavfi -i testsrc=d=4:s=64x48:r=10 -f lavfi -i sine=d=4 -map 0 -map 1 -pix_fmt yuv420p -g 10 \
      -f hls -hls_time 1 -hls_playlist_type vod -var_stream_map "v:0,agroup:sound a:0,agroup:sound" \
      -master_pl_name master.m3u8 ${flags} part%v.m3u8`);
    const [nginx, proxy] = [await startNginx(t, dir), await startProxy(t)];
    const url = `${nginx.url}/master.m3u8`;
    const play = (env) => ffmpeg(`-i ${url} -map 0 -f framemd5 -`, env);
    const direct = await play();
    assert(direct.split("\n").length > 200, direct);

    t.diagnostic(await proxy.run("warm", url));
    await nginx.stop();
    assert.equal(await play({ http_proxy: proxy.url }), direct);
  });
}

test("rclone lists and copies a warmed WebDAV folder, signed in", async (t) => {
  const [dir, port, proxy] = [await scratch(), await freePort(), await startProxy(t)];
  const sizes = { "a.txt": 100, empty: 0, "café & 50% (1).txt": 100, "my docs/b#?+.txt": 2000, "my docs/deep/film": 600_000 };
  for (const [name, size] of Object.entries(sizes)) {
    const path = join(dir, "remote/trip", name);
    await mkdir(dirname(path), { recursive: true });
    await writeFile(path, randomBytes(size));
  }
  const serve = ["serve", "webdav", "--config=", `--addr=127.0.0.1:${port}`, "--user=ann", "--pass=secret"];
  const stop = await startServer(t, port, "rclone", [...serve, join(dir, "remote")]);
  // Go sends nothing for 127.0.0.1 to a proxy. It takes 127.1 for a name, which resolves to that.
  const url = `http://127.1:${port}`;
  t.diagnostic(await proxy.run("warm", "--header", `Authorization: Basic ${btoa("ann:secret")}`, `${url}/trip`));
  await stop();

  const password = (await run("rclone", ["obscure", "secret"])).trim();
  const rclone = (user, ...words) => run("rclone", [
    "--config=", "--retries=1", "--low-level-retries=1",
    `--webdav-url=${url}`, `--webdav-user=${user}`, `--webdav-pass=${password}`, ...words,
  ], { cwd: dir, env: { HTTP_PROXY: proxy.url } });
  // For Nextcloud and ownCloud, rclone names the properties that it wants.
  for (const vendor of ["other", "owncloud"]) {
    const listed = await rclone("ann", `--webdav-vendor=${vendor}`, "lsf", "-R", "--files-only", ":webdav:trip");
    assert.deepEqual(listed.trim().split("\n").sort(), Object.keys(sizes).sort());
  }
  await rclone("ann", "copy", ":webdav:trip", "copy");
  await rclone("ann", "copyto", ":webdav:trip/a.txt", "one");
  await run("diff", ["-r", "remote/trip", "copy"], { cwd: dir });
  await run("cmp", ["remote/trip/a.txt", "one"], { cwd: dir });
  await assert.rejects(rclone("bob", "lsf", ":webdav:trip"), /50[24]/);
});
