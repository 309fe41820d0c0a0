#!/usr/bin/env python3
"""Score a caching proxy against the HTTP cache tests (github.com/http-tests/cache-tests).

Start the proxy first. This script starts the suite's origin on 127.0.0.1 and drives the
suite's client through the proxy. It needs Node.js and an unpacked suite, from git or npm.

A test counts only if it passes and so does everything it depends on. Tests of kind "check"
earn nothing, but others depend on them. Browser-only and CDN-only tests are left out.

Exit status: 0 normally, 1 if a test is lost that --expect does not list, 2 if the run could not be made.
"""

import argparse
import contextlib
import json
import os
import re
import shutil
import signal
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import urlsplit

from servers import free_port

LOOPBACK = "127.0.0.1"
SCORED = ("required", "optimal")

LIST_JS = """
const groups = (await import(job.index)).default
console.log(JSON.stringify(groups.flatMap(group => group.tests)))
"""
# Left alone, the origin listens on every interface, and it has no setting to prevent that.
ORIGIN_JS = """
const { Server } = await import('node:net')
const listen = Server.prototype.listen
Server.prototype.listen = function () {
  return listen.call(this, job.port, job.host, () => fs.writeSync(job.ready, 'up'))
}
if (!job.verbose) console.log = () => {}
await import(job.server)
"""
# The npm release's runner is handed a fetch function; later ones use Node's own.
CLIENT_JS = """
const all = (await import(job.index)).default.flatMap(group => group.tests)
const tests = all.filter(t => job.ids.includes(t.id)).map(t => ({ ...t, dump: t.id === job.show }))
const fetcher = job.fetch ? [(await import(job.fetch)).default] : []
const runner = await import(job.runner)
await runner.runTests([{ tests }], ...fetcher, false, job.base)
fs.writeFileSync(job.out, JSON.stringify(runner.getResults()))
process.stdout.write('', () => process.exit())
"""


def die(message: str) -> NoReturn:
    print(f"conformance: {message}", file=sys.stderr)
    sys.exit(2)


def node(source: str, **job: object) -> list[str]:
    prelude = "import fs from 'node:fs'\nconst job = JSON.parse(process.argv[1])\n"
    return [
        "node",
        "--no-warnings",
        "--input-type=module",
        "-e",
        prelude + source,
        json.dumps(job),
    ]


class Suite:
    def __init__(self, root: Path) -> None:
        root = root.resolve()
        from_git = (root / "test-engine").is_dir()
        self.engine = root / "test-engine" if from_git else root
        self.index = (root / "tests/index.mjs").as_uri()
        if not (self.engine / "client/runner.mjs").is_file():
            die(f"{root} does not hold the cache-tests suite")
        if not shutil.which("node"):
            die("node is not on PATH")
        module = "undici" if from_git else "node-fetch"
        found = subprocess.run(
            ["node", "-p", f"require.resolve('{module}')"],
            cwd=root,
            capture_output=True,
            text=True,
            check=False,
        )
        if found.returncode:
            die(
                f"node modules are missing ({module}): "
                f"run `npm install --omit=dev --ignore-scripts` in {root}"
            )
        self.fetch = None if from_git else Path(found.stdout.strip()).as_uri()
        listing = subprocess.run(
            node(LIST_JS, index=self.index), stdout=subprocess.PIPE, check=False
        )
        if listing.returncode:
            die("could not load the suite's tests")
        self.tests: dict[str, dict[str, Any]] = {
            t["id"]: {"kind": "required", "depends_on": []} | t
            for t in json.loads(listing.stdout)
            if not t.get("browser_only") and not t.get("cdn_only")
        }

    def with_dependencies(self, test_id: str) -> set[str]:
        return {test_id}.union(
            *map(self.with_dependencies, self.tests[test_id]["depends_on"])
        )

    def judge(self, test_id: str, raw: dict[str, Any]) -> tuple[str, str]:
        """Return (outcome, reason). The client reports true or [error name, message]."""
        if test_id not in raw:
            return "untested", "no result"
        for other in self.tests[test_id]["depends_on"]:
            outcome, reason = self.judge(other, raw)
            if outcome != "pass":
                return "dependency", f"{other}: {reason}"
        if raw[test_id] is True:
            return "pass", ""
        error, message = raw[test_id]
        if error == "Setup":
            return "retry" if message == "retry" else "setup", message
        if error == "Assertion":
            return "fail", message
        return "harness" if error == "AbortError" else "fail", f"{error}: {message}"

    @contextlib.contextmanager
    def origin(self, port: int, scratch: str, verbose: bool) -> Iterator[None]:
        """The origin also serves files from its working directory, so it is given a bare one."""
        env = os.environ | {
            "npm_config_protocol": "http",
            "npm_config_port": str(port),
            "npm_config_pidfile": os.devnull,
        }
        waiting, ready = os.pipe()
        command = node(
            ORIGIN_JS,
            server=(self.engine / "server/server.mjs").as_uri(),
            host=LOOPBACK,
            port=port,
            ready=ready,
            verbose=verbose,
        )
        with subprocess.Popen(command, cwd=scratch, env=env, pass_fds=[ready]) as child:
            try:
                os.close(ready)
                with open(waiting, "rb") as pipe:
                    if not pipe.read(1):
                        die(f"the origin could not start on {LOOPBACK}:{port}")
                yield
                if child.poll() is not None:
                    die("the origin died during the run")
            finally:
                child.kill()

    def run(
        self, base: str, ids: Iterable[str], show: str | None, scratch: str
    ) -> dict[str, Any]:
        out = Path(scratch, "results.json")
        command = node(
            CLIENT_JS,
            index=self.index,
            fetch=self.fetch,
            base=base,
            ids=list(ids),
            runner=(self.engine / "client/runner.mjs").as_uri(),
            show=show,
            out=str(out),
        )
        if subprocess.run(command, check=False).returncode:
            die("the suite's client crashed")
        return dict(json.loads(out.read_text()))


class Relay(socketserver.ThreadingTCPServer):
    """Readdresses the client's requests to the origin, in absolute form, and hands them to the
    proxy, one connection for each of the client's. Responses come back byte for byte."""

    daemon_threads = True
    request_queue_size = 256

    def __init__(self, proxy: tuple[str, int], origin_port: int) -> None:
        super().__init__((LOOPBACK, 0), socketserver.BaseRequestHandler)
        self.proxy = proxy
        self.authority = f"{LOOPBACK}:{origin_port}".encode()
        self.url = f"http://{LOOPBACK}:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, client: Any, _address: Any) -> None:
        with (
            contextlib.suppress(OSError),
            socket.create_connection(self.proxy) as proxy,
        ):
            for side in (client, proxy):
                side.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(
                target=self.pass_requests, args=(client, proxy), daemon=True
            ).start()
            while data := proxy.recv(1 << 16):
                client.sendall(data)

    def pass_requests(self, client: socket.socket, proxy: socket.socket) -> None:
        """The suite's client frames every request body with Content-Length."""
        with contextlib.suppress(OSError), client.makefile("rb") as stream:
            head = b""
            for line in stream:
                head += line
                if line == b"\r\n":
                    head = head.replace(b" /", b" http://%s/" % self.authority, 1)
                    head = re.sub(
                        rb"(?im)^(host:)[^\r]*", rb"\1 " + self.authority, head
                    )
                    length = re.search(rb"(?im)^content-length: *(\d+)", head)
                    proxy.sendall(head + stream.read(int(length[1]) if length else 0))
                    head = b""
        with contextlib.suppress(OSError):
            proxy.shutdown(socket.SHUT_RDWR)


def listening_address(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError("malformed address")
        address = parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)
        socket.create_connection(address, 5).close()
        return address
    except (OSError, ValueError) as error:
        die(f"cannot reach the proxy at {url}: {error}")


def run(suite: Suite, args: argparse.Namespace) -> Any:
    """Sends the tests through the proxy, and returns the suite's raw results."""
    address = listening_address(args.direct or f"http://{args.proxy}")
    port = args.origin_port or free_port()
    with (
        tempfile.TemporaryDirectory() as scratch,
        suite.origin(port, scratch, bool(args.id)),
    ):
        base = args.direct.rstrip("/") if args.direct else Relay(address, port).url
        ids = suite.with_dependencies(args.id) if args.id else suite.tests
        return suite.run(base, ids, args.id, scratch)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--suite", metavar="DIR", type=Path, required=True, help="the unpacked suite"
    )
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("--proxy", metavar="HOST:PORT", help="a forward proxy")
    target.add_argument(
        "--direct", metavar="URL", help="a reverse proxy in front of --origin-port"
    )
    target.add_argument(
        "--results",
        metavar="FILE",
        type=Path,
        help="run nothing, and score a file from the suite's results/",
    )
    parser.add_argument(
        "--origin-port", metavar="PORT", type=int, help="default: a free port"
    )
    parser.add_argument(
        "--id", metavar="TEST", help="show one test's messages and score it alone"
    )
    parser.add_argument(
        "--json", metavar="FILE", type=Path, help="write per-test results"
    )
    parser.add_argument(
        "--expect",
        metavar="FILE",
        type=Path,
        help="the tests that may be lost, one a line; losing another is a failure",
    )
    args = parser.parse_args()
    if args.direct and not args.origin_port:
        parser.error(
            "--direct needs --origin-port, the port that the reverse proxy forwards to"
        )

    signal.signal(
        signal.SIGTERM, lambda *_: die("terminated")
    )  # so that the origin is stopped
    suite = Suite(args.suite)
    if args.id and args.id not in suite.tests:
        die(f"the suite has no test {args.id} for a shared cache")
    raw = json.loads(args.results.read_text()) if args.results else run(suite, args)

    results = {}
    for test_id in [args.id] if args.id else suite.tests:
        kind, (outcome, reason) = (
            suite.tests[test_id]["kind"],
            suite.judge(test_id, raw),
        )
        results[test_id] = {"kind": kind, "outcome": outcome, "reason": reason}
    if args.json:
        args.json.write_text(json.dumps(results, indent=1) + "\n")
    for test_id, r in sorted(results.items(), key=lambda item: item[1]["kind"]):
        if args.id or (r["kind"] in SCORED and r["outcome"] != "pass"):
            print(r["kind"], test_id, f"[{r['outcome']}]", *r["reason"].split())
    outcomes = {
        kind: [r["outcome"] for r in results.values() if r["kind"] == kind]
        for kind in SCORED
    }
    print(
        ", ".join(f"{kind} {o.count('pass')}/{len(o)}" for kind, o in outcomes.items())
    )
    if not args.expect:
        return 0
    lost = {
        test_id
        for test_id, r in results.items()
        if r["kind"] in SCORED and r["outcome"] != "pass"
    }
    unexpected = lost - set(args.expect.read_text().splitlines())
    if unexpected:
        print("lost, and not expected to be:", *sorted(unexpected))
    return int(bool(unexpected))


if __name__ == "__main__":
    sys.exit(main())
