// node fetch.mjs PROXY_PORT CA URL: prints the HTTP version, status, Cache-Status and body.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import { text } from "node:stream/consumers";
import tls from "node:tls";

const [port, ca, target] = process.argv.slice(2);
const url = new URL(target);
const proxy = { host: "127.0.0.1", port, agent: false, headers: { host: url.host } };

if (url.protocol === "http:") {
  const [reply] = await once(http.get({ ...proxy, path: target }), "response");
  const head = [reply.httpVersion, reply.statusCode, reply.headers["cache-status"]];
  console.log([...head, await text(reply)].join("\n"));
} else {
  const tunnel = http.request({ ...proxy, method: "CONNECT", path: url.host }).end();
  const [, socket] = await once(tunnel, "connect");
  const secured = { socket, servername: url.hostname, ca: readFileSync(ca), ALPNProtocols: ["h2"] };
  const session = http2.connect(url, { createConnection: () => tls.connect(secured) });
  const stream = session.request({ ":path": url.pathname });
  const [headers] = await once(stream, "response");
  console.log([2, headers[":status"], headers["cache-status"], await text(stream)].join("\n"));
  session.close();
}
