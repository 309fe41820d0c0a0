#!/usr/bin/env python3
"""Replay a trace over HTTP through a running pannier, beside an ideal LRU of the same size.

The trace is a CSV file with `key` and `size` columns, or one key a line, gzipped or not.
Without --trace, it is 12,000 generated requests with Zipf popularity.
Every body is compared byte for byte, and /metrics with the backend's own count.
Exits with 1 if either differs, or if the hit ratio is further than --within from the LRU's.
"""

import argparse
import csv
import gzip
import hashlib
import io
import random
import sys
import tempfile
import threading
from collections import OrderedDict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote

from servers import connection, free_port, metric, pannier_command, running

Request = tuple[str, int]


def read_trace(path: Path, default_size: int) -> list[Request]:
    data = path.read_bytes()
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    text = data.decode("utf-8-sig", errors="replace")
    rows = [row for row in csv.reader(io.StringIO(text)) if row]
    names = [name.strip().lower() for name in rows[0]] if rows else []
    if "key" not in names:
        return [(key, default_size) for key in text.split()]
    records = (dict(zip(names, row)) for row in rows[1:])
    return [(r["key"], int(r.get("size", default_size))) for r in records]


def generate() -> list[Request]:
    rng = random.Random(1)
    sizes = (round(rng.lognormvariate(9, 1.2)) for _ in range(3000))
    objects = [(str(rank), size) for rank, size in enumerate(sizes, 1)]
    return rng.choices(objects, [1 / int(key) for key, _ in objects], k=12_000)


def ideal_lru(requests: list[Request], capacity: int) -> int:
    held: OrderedDict[Request, None] = OrderedDict()
    used = hits = 0
    for request in requests:
        if request in held:
            held.move_to_end(request)
            hits += 1
        elif request[1] <= capacity:
            held[request] = None
            used += request[1]
            while used > capacity:
                used -= held.popitem(last=False)[0][1]
    return hits


def body_of(path: str) -> bytes:
    """A path starts with its body's size, and seeds its bytes."""
    return hashlib.shake_128(path.encode()).digest(int(path.split("/")[1]))


class Backend(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    fetches = 0

    def do_GET(self) -> None:
        Backend.fetches += 1
        body = body_of(self.path)
        self.send_response(200)
        self.send_header("Cache-Control", "max-age=86400")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Keeps quiet."""


def replay(requests: list[Request], port: int, backend: int) -> int:
    """Returns how many bodies were wrong."""
    wrong = 0
    with connection(port) as c:
        for key, size in requests:
            path = f"/{size}/{quote(key)}"
            c.request("GET", f"http://127.0.0.1:{backend}{path}")
            wrong += c.getresponse().read() != body_of(path)
    return wrong


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--pannier", metavar="BINARY", type=Path, required=True)
    parser.add_argument("--trace", metavar="FILE", type=Path)
    parser.add_argument("--capacity", metavar="BYTES", type=int, required=True)
    parser.add_argument("--policy", default="lru")
    parser.add_argument("--last", metavar="N", type=int, default=0)
    parser.add_argument(
        "--size", type=int, default=10_000, help="where a trace has none"
    )
    parser.add_argument("--within", metavar="POINTS", type=float, default=100)
    args = parser.parse_args()
    trace = read_trace(args.trace, args.size) if args.trace else generate()
    requests = trace[-args.last :]
    if not requests:
        parser.error(f"{args.trace} holds no requests")

    backend = ThreadingHTTPServer(("127.0.0.1", 0), Backend)
    threading.Thread(target=backend.serve_forever, daemon=True).start()
    with tempfile.TemporaryDirectory() as top:
        port, admin = free_port(), free_port()
        command = pannier_command(args.pannier, Path(top), port, admin)
        command += [f"--policy={args.policy}", f"--capacity={args.capacity}"]
        with running(command, port, Path(top)):
            wrong = replay(requests, port, backend.server_port)
            hits = metric(admin, 'pannier_requests_total{result="hit"}')
            misses = metric(admin, 'pannier_requests_total{result="miss"}')

    ours = 100 * hits / len(requests)
    ideal = 100 * ideal_lru(requests, args.capacity) / len(requests)
    print(f"{len(requests):,} requests, {wrong} wrong bodies")
    print(f"hits: {args.policy} {ours:.2f}%, ideal LRU {ideal:.2f}%")
    print(f"fetches: {misses:,.0f} in /metrics, {Backend.fetches:,} at the backend")
    counted = misses == Backend.fetches and hits + misses == len(requests)
    return int(wrong > 0 or not counted or abs(ours - ideal) > args.within)


if __name__ == "__main__":
    sys.exit(main())
