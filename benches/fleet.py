#!/usr/bin/env python3
"""Measures the CPU time that each thing a proxy does costs Redis and `pannier origin`.

Usage: benches/fleet.py target/release/pannier

Everything runs on loopback, and needs Linux and redis-server. CPU time, unlike a rate, does not
depend much on what else the machine is doing. One row is a plain Redis GET, to compare with.
"""

import contextlib
import http.client
import json
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

OBJECTS = 2000
BATCH = 200
HINTS = "/.well-known/cache-hints/"


class Server:
    """A child process, and one connection to it."""

    def __init__(
        self, stack: contextlib.ExitStack, command: Callable[[int], list[str]]
    ) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port: int = probe.getsockname()[1]
        quiet = subprocess.DEVNULL
        self.process = subprocess.Popen(command(self.port), stdout=quiet, stderr=quiet)
        stack.callback(self.process.wait)
        stack.callback(self.process.kill)
        while self.process.poll() is None:
            with (
                contextlib.suppress(OSError),
                socket.create_connection(("127.0.0.1", self.port)),
            ):
                break
            time.sleep(0.05)
        else:
            sys.exit(f"{' '.join(command(self.port))} did not start")
        self.http = http.client.HTTPConnection("127.0.0.1", self.port)

    def ask(self, method: str, target: str, body: object = None) -> None:
        self.http.request(
            method, target, None if body is None else json.dumps(body).encode()
        )
        response = self.http.getresponse()
        response.read()
        if response.status >= 300:
            sys.exit(f"{method} {target}: {response.status}")

    def cpu(self) -> float:
        """Seconds so far, from the process's CPU clock (see clock_getcpuclockid)."""
        return time.clock_gettime(~self.process.pid << 3 | 2)


def measure(
    name: str, server: Server, times: int, step: Callable[[int], object]
) -> None:
    before = server.cpu()
    for number in range(times):
        step(number)
    time.sleep(0.3)
    print(f"{name:58} {(server.cpu() - before) / times * 1e6:8.0f} µs", flush=True)


def run(binary: str, home: Path, stack: contextlib.ExitStack) -> None:
    def pannier(*args: str) -> Server:
        data = tempfile.mkdtemp(dir=home)
        return Server(
            stack,
            lambda port: [
                binary,
                *args,
                "--data-dir",
                data,
                "--listen",
                f"127.0.0.1:{port}",
            ],
        )

    root = home / "root"
    root.mkdir()
    for number in range(OBJECTS):
        (root / str(number)).write_bytes(b"%08d" % number * 2048)
    options = ["--bind", "127.0.0.1", "--save", "", "--dir", str(home)]
    redis = Server(stack, lambda port: ["redis-server", "--port", str(port), *options])
    url = f"redis://127.0.0.1:{redis.port}"

    raw = stack.enter_context(socket.create_connection(("127.0.0.1", redis.port)))

    def send(command: bytes) -> None:
        raw.sendall(command + b"\r\n")
        raw.recv(1 << 16)

    measure("Redis: a plain GET", redis, 20000, lambda _: send(b"GET nothing"))

    origin = pannier("origin", "--root", str(root), "--max-age", "1h", "--writable")
    base = f"http://127.0.0.1:{origin.port}"
    paths = [f"/{number}" for number in range(BATCH)]
    batch = {"items": [{"path": path, "version": 1} for path in paths]}

    def report(to: Server, number: int) -> None:
        to.ask(
            "POST",
            HINTS + "report",
            {"id": str(number), "hits": dict.fromkeys(paths, 3)},
        )

    measure(
        "origin: a 16 KiB file",
        origin,
        5000,
        lambda n: origin.ask("GET", paths[n % BATCH]),
    )
    measure(
        f"origin: a report of {BATCH} paths", origin, 300, lambda n: report(origin, n)
    )
    measure(
        f"origin: a validation of {BATCH} paths",
        origin,
        300,
        lambda _: origin.ask("POST", HINTS + "validate", batch),
    )

    def proxy() -> Server:
        settings = ["--set", f"shared.redis={url}", "--set", "shared.timeout=2s"]
        return pannier("serve", "--admin-listen", "127.0.0.1:0", *settings)

    first, second = proxy(), proxy()
    time.sleep(1)
    log = b"pannier:{purges}:log"
    measure(
        "Redis: a poll for purges",
        redis,
        20000,
        lambda _: send(b"XRANGE %s - + COUNT 501" % log),
    )
    measure(
        "Redis: a miss, and the store of 16 KiB",
        redis,
        OBJECTS,
        lambda n: first.ask("GET", f"{base}/{n}"),
    )
    measure(
        "Redis: a hit of 16 KiB",
        redis,
        OBJECTS,
        lambda n: second.ask("GET", f"{base}/{n}"),
    )
    measure(
        "Redis: the purge of a URL, sent and read",
        redis,
        500,
        lambda n: first.ask("DELETE", f"{base}/{BATCH + n}"),
    )
    measure(
        "Redis: a poll that brings 20 purges",
        redis,
        5000,
        lambda _: send(b"XRANGE %s - + COUNT 21" % log),
    )

    replica = pannier(
        "origin", "--root", str(root), "--redis", url, "--redis-timeout", "2s"
    )
    measure(
        f"Redis: a replica's report of {BATCH} paths",
        redis,
        300,
        lambda n: report(replica, n),
    )


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as home, contextlib.ExitStack() as stack:
        run(sys.argv[1], Path(home), stack)


if __name__ == "__main__":
    main()
