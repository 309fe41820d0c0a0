#!/usr/bin/env python3
"""Race pannier against nginx, Varnish, Squid and Traffic Server on loopback.

Each proxy runs alone on CPU 0 with access logging off. The load and the origin run on CPU 1.
The figure is requests per CPU-second of the proxy (user + system, all its processes),
which holds up on a noisy machine and when the load is the slower side.

  hit-SIZE   one stored object            hit-many   10,000 of 10 KiB, picked at random
  miss       a new cacheable URL each     pass       a no-store response
  hit-tls    an intercepted HTTP/2 hit of 1 KiB, beside nginx terminating TLS
  tunnel     100 KiB responses over TLS through CONNECT, beside Squid

Needs root and Debian's nginx-light, varnish, squid, trafficserver, wrk, nghttp2-client and socat.
"""

import argparse
import json
import os
import re
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import servers
from servers import SIZES, Entrant, Origin, Seat, connection, free_port, running

MANY = 10_000
LOADS = [
    "hit-1k",
    "hit-100k",
    "hit-1m",
    "hit-many",
    "miss",
    "pass",
    "hit-tls",
    "tunnel",
]
#: The loads that only one peer can take.
RIVAL = {"hit-tls": "nginx", "tunnel": "squid"}
MILLISECONDS = {"us": 0.001, "ms": 1, "s": 1000}

Sample = dict[str, float]


def pannier(binary: Path) -> Entrant:
    return lambda seat: [
        *servers.pannier_command(binary, seat.home, seat.port, seat.spare),
        "--capacity=256MiB",
        "--set=tls.intercept=localhost",
        f"--set=tls.extra_roots={seat.origin.home}/cert.pem",
    ]


def stamps_of(port: int, urls: list[str]) -> Iterator[str | None]:
    """The origin stamps each response it makes, so a repeated stamp proves a cache hit."""
    with connection(port) as c:
        for url in urls:
            c.request("GET", url)
            response = c.getresponse()
            response.read()
            yield response.getheader("Origin-Serial")


def require_hit(port: int, url: str) -> None:
    for _ in range(20):
        first, second = stamps_of(port, [url, url])
        if first is not None and first == second:
            return
        time.sleep(0.05)
    raise SystemExit(f"{url} was never served from the cache")


def require_stored(port: int, urls: list[str]) -> None:
    first = list(stamps_of(port, urls))[::20]
    kept = sum(a == b for a, b in zip(first, stamps_of(port, urls[::20])))
    if kept < 0.98 * len(first):
        raise SystemExit(f"hit-many: only {kept} of {len(first)} were stored")


def share_stored(port: int, urls: list[str]) -> float:
    """The share of `urls` that pannier answers without the origin."""
    with connection(port) as c:
        kept = 0
        for url in urls:
            c.request("GET", url, headers={"Cache-Control": "only-if-cached"})
            response = c.getresponse()
            kept += len(response.read()) == SIZES["1k"] and response.status == 200
    return kept / len(urls)


def wrk(seat: Seat, port: int, script: str, seconds: int, clients: int) -> Sample:
    host = f'wrk.headers["Host"] = "127.0.0.1:{seat.origin.port}"\n'
    (seat.home / "load.lua").write_text(host + script)
    command = f"wrk -t1 -c{clients} -d{seconds}s --latency -s load.lua http://127.0.0.1:{port}"
    out = generate(seat, command)
    if "Non-2xx" in out:
        raise SystemExit(f"error responses\n{out}")
    sample = {"requests": float(re.findall(r"(\d+) requests in", out)[0])}
    for percentile in (50, 99):
        value, unit = re.findall(rf"{percentile}%\s+([\d.]+)(\w+)\n", out)[0]
        sample[f"p{percentile}_ms"] = float(value) * MILLISECONDS[unit]
    return sample


def generate(seat: Seat, command: str) -> str:
    pinned = ["taskset", "-c", "1", *command.split()]
    return subprocess.check_output(pinned, cwd=seat.home, text=True)


def h2load(seat: Seat, name: str, load: str, seconds: int) -> Sample:
    """h2load cannot send CONNECT, so socat does, and it stands before nginx too."""
    host, path = ("localhost", "1k") if load == "hit-tls" else ("127.0.0.1", "100k")
    authority, port = f"{host}:{seat.origin.tls_port}", free_port()
    onward = f"PROXY:127.0.0.1:{authority},proxyport={seat.port}"
    if name == "nginx":
        onward = f"TCP:127.0.0.1:{seat.spare}"
    listen = f"TCP-LISTEN:{port},bind=127.0.0.1,fork,nodelay"
    with running(
        ["socat", "-b65536", listen, f"{onward},nodelay"], port, seat.home, "1"
    ):
        out = generate(
            seat,
            f"h2load -t1 -c16 -m4 -D{seconds} --log-file=times"
            f" --connect-to=127.0.0.1:{port} https://{authority}/{path}",
        )
    rows = [row.split() for row in (seat.home / "times").read_text().splitlines()]
    (seat.home / "times").unlink()
    if not rows or any(status != "200" for _, status, _ in rows):
        raise SystemExit(f"{load}: error responses\n{out}")
    times = sorted(int(micros) / 1000 for _, _, micros in rows)
    return {"requests": len(times), "p99_ms": times[len(times) * 99 // 100]}


def new_urls(prefix: str) -> str:
    return f'n = 0\nrequest = function() n = n + 1\nreturn wrk.format("GET", "{prefix}" .. n) end\n'


def measure(name: str, load: str, pid: int, seat: Seat, seconds: int) -> Sample:
    base = f"http://127.0.0.1:{seat.origin.port}"
    file, prefix = load.removeprefix("hit-"), f"{base}/1k?{time.time_ns()}-"
    script = new_urls(prefix) if load == "miss" else f'wrk.path = "{base}/{file}"\n'
    if load == "hit-many":
        require_stored(seat.port, [f"{base}/10k?{n}" for n in range(MANY)])
        url = f'"{base}/10k?" .. math.random(0, {MANY - 1})'
        script = f'request = function()\nreturn wrk.format("GET", {url}) end\n'
    elif file in SIZES:
        require_hit(seat.port, f"{base}/{file}")
    before = servers.cpu_seconds(pid)
    if load in RIVAL:
        sample = h2load(seat, name, load, seconds)
    else:
        sample = wrk(seat, seat.port, script, seconds, 64)
    time.sleep(0.2)  # Writes that a proxy puts off are paid for too.
    sample["per_cpu_s"] = sample["requests"] / (servers.cpu_seconds(pid) - before)
    sample["per_s"] = sample["requests"] / seconds
    if load == "miss" and name == "pannier":
        numbers = range(2, int(sample["requests"]) - 64, 97)
        sample["stored"] = share_stored(seat.port, [f"{prefix}{n}" for n in numbers])
    return sample


def latencies(seat: Seat) -> Sample:
    """What one client waits for a hit, and what the proxy adds to a miss."""
    base = f"http://127.0.0.1:{seat.origin.port}"
    hit = wrk(seat, seat.port, f'wrk.path = "{base}/1k"\n', 1, 1)
    miss = wrk(seat, seat.port, new_urls(f"{base}/1k?alone-"), 1, 1)
    direct = wrk(seat, seat.origin.port, new_urls("/1k?alone-"), 1, 1)
    return {"hit_ms": hit["p50_ms"], "added_ms": miss["p50_ms"] - direct["p50_ms"]}


def race(
    entrants: dict[str, Entrant], loads: list[str], args: argparse.Namespace
) -> dict[str, dict[str, Sample]]:
    samples: dict[str, dict[str, list[Sample]]] = {name: {} for name in entrants}
    cpus = f"0-{args.cores - 1}"
    with tempfile.TemporaryDirectory() as top:
        os.chmod(top, 0o755)

        def scratch() -> Path:
            d = Path(tempfile.mkdtemp(dir=top))
            d.chmod(0o777)  # The peers drop root.
            return d

        origin = Origin(scratch(), free_port(), free_port())
        with running(origin.command(), origin.port, origin.home, "1"):
            for name, entrant in list(entrants.items()) * args.rounds:
                seat = Seat(scratch(), free_port(), free_port(), origin, args.cores)
                with running(entrant(seat), seat.port, seat.home, cpus) as pid:
                    require_hit(seat.port, f"http://127.0.0.1:{origin.port}/1k")
                    taken = {"idle": {"mb": servers.memory_mb(pid)}}
                    for load in loads:
                        if name in ("pannier", RIVAL.get(load, name)):
                            taken[load] = measure(name, load, pid, seat, args.seconds)
                    if name == "pannier":
                        taken["alone"] = latencies(seat)
                for load, sample in taken.items():
                    samples[name].setdefault(load, []).append(sample)
                shutil.rmtree(seat.home, ignore_errors=True)
    return {
        name: {
            load: {k: statistics.median(s[k] for s in rounds) for k in rounds[0]}
            for load, rounds in by_load.items()
        }
        for name, by_load in samples.items()
    }


def show(results: dict[str, dict[str, Sample]], loads: list[str], figure: str) -> None:
    def row(title: str, cells: list[str]) -> None:
        print(f"{title:22}" + "".join(f"{cell:>17}" for cell in cells))

    row(f"{figure} (p99 ms)", [*loads, "idle MB"])
    for name, r in results.items():
        cells = [
            f"{r[load][figure]:,.0f} ({r[load]['p99_ms']:.1f})" if load in r else "-"
            for load in loads
        ]
        row(name, [*cells, f"{r['idle']['mb']:.1f}"])
    ours = results.pop("pannier", None)
    if not ours:
        return
    best = {
        load: max((r[load][figure] for r in results.values() if load in r), default=0)
        for load in loads
    }
    ratios = [f"{ours[k][figure] / top:.2f}" if top else "-" for k, top in best.items()]
    row("pannier / fastest peer", ratios)
    if "miss" in ours:
        print(f"{ours['miss']['stored']:.1%} of the missed responses were stored")
    # De Smedt (2016): a request costs r + c(1 - h), which must stay below c.
    hit, added = ours["alone"]["hit_ms"], ours["alone"]["added_ms"]
    print(f"alone, a hit takes {hit:.3f} ms and a miss {added:.3f} ms more than direct")
    for trip in (20, 100):
        print(f"break-even at {trip} ms: {added / (trip + added - hit):.2%} hits")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--pannier", metavar="BINARY", type=Path)
    parser.add_argument("--peers", default=",".join(servers.PEERS))
    parser.add_argument("--loads", default=",".join(LOADS))
    parser.add_argument("--seconds", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cores", type=int, default=1, help="CPUs for each proxy")
    parser.add_argument("--figure", choices=["per_cpu_s", "per_s"], default="per_cpu_s")
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()

    loads, peers = args.loads.split(","), args.peers.split(",")
    unknown = set(loads) - set(LOADS) | set(peers) - {"", *servers.PEERS}
    if unknown:
        parser.error(f"no such load or peer: {', '.join(sorted(unknown))}")
    entrants = {name: servers.PEERS[name] for name in peers if name}
    if args.pannier:
        entrants["pannier"] = pannier(args.pannier)
    results = race(entrants, loads, args)
    if args.json:
        print(json.dumps(results))
    else:
        show(results, loads, args.figure)


if __name__ == "__main__":
    main()
