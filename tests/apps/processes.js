// Real servers and a pannier that can be restarted, each on loopback for as long as a test lasts.

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { rmSync } from "node:fs";
import { mkdtemp, writeFile } from "node:fs/promises";
import net from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { launch } from "../browser/harness.js";

const BINARY = resolve(process.env.PANNIER ?? "target/release/pannier");

/** None of the caller's proxies, credentials or settings. */
const environment = (more) => ({ PATH: process.env.PATH, HOME: tmpdir(), ...more });

/** Runs a program to its end and returns its output. It throws if the program fails. */
export async function run(program, words, { cwd, env } = {}) {
  const options = { cwd, env: environment(env), timeout: 120_000 };
  return (await promisify(execFile)(program, words, options)).stdout;
}

/** A directory that outlasts the programs which a test's end stops. */
export async function scratch() {
  const dir = await mkdtemp(join(tmpdir(), "pannier-"));
  process.on("exit", () => rmSync(dir, { recursive: true }));
  return dir;
}

export async function freePort() {
  const server = net.createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

async function listens(port) {
  const socket = net.connect(port, "127.0.0.1");
  return once(socket, "connect").then(() => true, () => false).finally(() => socket.destroy());
}

/** Starts a program, waits until `isReady`, and returns the function that stops it. */
export async function startServer(t, port, program, words, isReady = () => listens(port)) {
  const child = spawn(program, words, { env: environment(), stdio: ["ignore", "ignore", "pipe"] });
  let log = "";
  child.stderr.on("data", (text) => (log += text));
  const exited = once(child, "exit");
  const stop = () => (child.kill(), exited);
  t.after(stop);
  for (let tries = 0; !(await isReady()); tries++) {
    assert(tries < 600 && child.exitCode === null, `${program} did not start:\n${log}`);
    await sleep(50);
  }
  return stop;
}

export async function startProxy(t, ...flags) {
  const [dir, port] = [await scratch(), await freePort()];
  const where = ["--admin-listen=0", "--data-dir", dir];
  const command = (...words) => run(BINARY, [...words, ...where]);
  const isReady = () => command("health", "--ready").then(() => true, () => false);
  const start = () => startServer(t, port, BINARY, [`--listen=${port}`, ...where, ...flags], isReady);
  let stop = await start();
  return {
    port,
    url: `http://127.0.0.1:${port}`,
    run: command,
    ca: () => run(BINARY, ["ca", "--data-dir", dir]),
    async restart() {
      await stop();
      stop = await start();
    },
  };
}

/** Serves `root` as a web server would, with gzip and `Vary: Accept-Encoding`. */
export async function startNginx(t, root) {
  const [dir, port] = [await scratch(), await freePort()];
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((it) => `${it}_temp_path ${dir};`);
  await writeFile(join(dir, "nginx.conf"), `
    daemon off; master_process off; pid ${dir}/pid; events {}
    http {
      include /etc/nginx/mime.types; access_log off; ${temporary.join(" ")}
      gzip on; gzip_vary on; gzip_types text/css application/javascript;
      server { listen 127.0.0.1:${port}; root ${root}; }
    }`);
  const stop = await startServer(t, port, "/usr/sbin/nginx", ["-e", "stderr", "-c", join(dir, "nginx.conf")]);
  return { url: `http://127.0.0.1:${port}`, stop };
}

/** A Chromium that sends loopback, and only that, through the proxy. */
export async function launchThrough(t, proxy) {
  const browser = await launch(`--proxy-server=${proxy.url}`, "--proxy-bypass-list=*;<-loopback>");
  t.after(() => browser.close());
  return browser;
}
