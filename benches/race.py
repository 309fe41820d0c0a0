#!/usr/bin/env python3
"""Race pannier against nginx, Varnish, Squid and Traffic Server on loopback.

The proxies take short turns on CPU 0, in an order that rotates from round to round, with access
logging off. The load and the origin run on CPU 1. The figure is requests per CPU-second of the
proxy (user + system, all its processes). pannier is compared with the peer whose median is best,
within each round, so that a drift in the machine's speed cancels out. The origin's count of
requests proves that hits were hits and that the others reached it. The defaults take 5 minutes.

  hit-SIZE    one stored object            hit-many   10,000 of 10 KiB, picked at random
  miss        a new cacheable URL each     pass       a no-store response
  tunnel      100 KiB responses over TLS through CONNECT, beside Squid

Over intercepted HTTP/2, beside nginx terminating TLS; all but the first with a browser's fields:

  hit-tls     a hit of 1 KiB               hit-user   a signed-in user's private copy
  hit-304     a conditional request that a fresh copy answers
  revalidate  a conditional request for a no-cache response, which the origin must confirm

Needs root and Debian's nginx-light, varnish, squid, trafficserver, wrk, nghttp2-client and socat.
"""

import argparse
import contextlib
import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median

import loads
import servers
from loads import LOADS, Load, Sample
from servers import Entrant, Origin, Seat, cpu_seconds, free_port, running

#: For each proxy, its sample of each round.
Rounds = dict[str, list[Sample]]


def pannier(binary: Path, over_tls: bool) -> Entrant:
    """The default settings, but for what the loads over TLS cannot do without."""

    def command(seat: Seat) -> list[str]:
        tls = [
            "--set=tls.intercept=localhost",
            f"--set=tls.extra_roots={seat.origin.home}/cert.pem",
            "--set=cache.private=true",
        ]
        serve = servers.pannier_command(binary, seat.home, seat.port, seat.spare)
        return [*serve, "--capacity=256MiB", *(tls if over_tls else [])]

    return command


@dataclass
class Runner:
    name: str
    seat: Seat
    pid: int


def scratch(top: Path) -> Path:
    d = Path(tempfile.mkdtemp(dir=top))
    d.chmod(0o777)  # The peers drop root.
    return d


@contextlib.contextmanager
def started(
    entrants: dict[str, Entrant], origin: Origin, cores: int
) -> Iterator[list[Runner]]:
    with contextlib.ExitStack() as stack:
        runners = []
        for name, entrant in entrants.items():
            home = scratch(origin.home.parent)
            seat = Seat(home, free_port(), free_port(), origin, cores)
            server = running(entrant(seat), seat.port, home, f"0-{cores - 1}")
            runners.append(Runner(name, seat, stack.enter_context(server)))
            loads.require_hit(seat, "1k")
        yield runners


def settle(pid: int, at_least: float) -> float:
    """Waits for the work that a proxy has put off, and gives its CPU time once that is done."""
    time.sleep(at_least)
    used = cpu_seconds(pid)
    for _ in range(100):
        time.sleep(0.05)
        before, used = used, cpu_seconds(pid)
        if used - before < 0.003:
            break
    return used


def take_turn(runner: Runner, load: Load, seconds: int) -> Sample:
    origin = runner.seat.origin
    asked, used = origin.requests(), cpu_seconds(runner.pid)
    sample = load.run(runner.seat, runner.name, seconds)
    used = settle(runner.pid, 0.5 if load.stores else 0) - used
    requests = sample["requests"]
    reached = (origin.requests() - asked) / requests
    if reached < 0.95 if load.reaches_origin else reached > 0.02:
        raise SystemExit(f"{runner.name}: {reached:.0%} of its load reached the origin")
    if load.stores and runner.name == "pannier":
        sample["stored"] = loads.share_stored(runner.seat, sample)
    return sample | {"per_cpu_s": requests / used, "per_s": requests / seconds}


def race(runners: list[Runner], load: Load, rounds: int, seconds: int) -> Rounds:
    runners = [r for r in runners if r.name in ("pannier", load.rival or r.name)]
    for runner in runners:
        load.prepare(runner.seat, runner.name)
    samples: Rounds = {runner.name: [] for runner in runners}
    for n in range(rounds if runners else 0):
        first = n % len(runners)
        for runner in runners[first:] + runners[:first]:
            samples[runner.name].append(take_turn(runner, load, seconds))
    return samples


@dataclass
class Verdict:
    """pannier against the peer with the best median."""

    peer: str
    #: pannier's figure over that peer's, in each round.
    ratios: list[float]
    p99_ms: float
    peer_p99_ms: float


def middle(samples: list[Sample], figure: str) -> float:
    return median(sample[figure] for sample in samples)


def verdict(rounds: Rounds, figure: str) -> Verdict | None:
    peers = [name for name in rounds if name != "pannier"]
    if not peers or "pannier" not in rounds:
        return None
    peer = max(peers, key=lambda name: middle(rounds[name], figure))
    ours, theirs = rounds["pannier"], rounds[peer]
    ratios = [a[figure] / b[figure] for a, b in zip(ours, theirs, strict=True)]
    return Verdict(peer, ratios, middle(ours, "p99_ms"), middle(theirs, "p99_ms"))


def show(name: str, rounds: Rounds, figure: str) -> None:
    cells = (
        f"{proxy} {middle(samples, figure):,.0f} ({middle(samples, 'p99_ms'):.1f})"
        for proxy, samples in rounds.items()
    )
    print(f"{name:12}{', '.join(cells)}")
    if v := verdict(rounds, figure):
        print(
            f"{'':12}{median(v.ratios):.2f} times {v.peer}"
            f" ({min(v.ratios):.2f} to {max(v.ratios):.2f}),"
            f" p99 {v.p99_ms:.1f} ms against {v.peer_p99_ms:.1f}"
        )
    if LOADS[name].stores and "pannier" in rounds:
        print(f"{'':12}pannier stored {middle(rounds['pannier'], 'stored'):.1%}")
    sys.stdout.flush()


def show_alone(alone: Sample) -> None:
    # De Smedt (2016): a request costs r + c(1 - h), which must stay below c.
    hit, added = alone["hit_ms"], alone["added_ms"]
    print(f"alone, a hit takes {hit:.3f} ms and a miss {added:.3f} ms more than direct")
    for trip in (20, 100):
        print(f"break-even at {trip} ms: {added / (trip + added - hit):.2%} hits")


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--pannier", metavar="BINARY", type=Path)
    parser.add_argument("--peers", default=",".join(servers.PEERS))
    parser.add_argument("--loads", default=",".join(LOADS))
    parser.add_argument("--seconds", type=int, default=1, help="of each turn")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--cores", type=int, default=1, help="CPUs for each proxy")
    parser.add_argument("--figure", choices=["per_cpu_s", "per_s"], default="per_cpu_s")
    parser.add_argument("--json", metavar="FILE", type=Path, help="save every sample")
    args = parser.parse_args()
    args.loads = args.loads.split(",")
    args.peers = [peer for peer in args.peers.split(",") if peer]
    unknown = set(args.loads) - set(LOADS) | set(args.peers) - set(servers.PEERS)
    if unknown:
        parser.error(f"no such load or peer: {', '.join(sorted(unknown))}")
    if min(args.seconds, args.rounds, args.cores) < 1:
        parser.error("--seconds, --rounds and --cores must be at least 1")
    return args


def heat(
    args: argparse.Namespace, origin: Origin, over_tls: bool, saved: dict[str, object]
) -> None:
    """Races the loads over TLS, or the others, on one start of the proxies."""
    # In the table's order, so that the misses cannot evict what a later load is to hit.
    names = [n for n in LOADS if n in args.loads and bool(LOADS[n].rival) == over_tls]
    if not names:
        return
    rivals = {LOADS[name].rival for name in names}
    entrants = {p: servers.PEERS[p] for p in args.peers if not over_tls or p in rivals}
    if args.pannier:
        entrants["pannier"] = pannier(args.pannier, over_tls)
    with started(entrants, origin, args.cores) as runners:
        if not over_tls:
            saved["idle_mb"] = idle = {
                r.name: servers.memory_mb(r.pid) for r in runners
            }
            print("idle MiB    " + ", ".join(f"{n} {mb:.1f}" for n, mb in idle.items()))
        for name in names:
            rounds = race(runners, LOADS[name], args.rounds, args.seconds)
            show(name, rounds, args.figure)
            v = verdict(rounds, args.figure)
            saved[name] = {"rounds": rounds, "verdict": v and asdict(v)}
        if args.pannier and not over_tls:
            saved["alone"] = alone = loads.latencies(runners[-1].seat)
            show_alone(alone)


def main() -> None:
    args = arguments()
    if (busy := os.getloadavg()[0]) > 0.5:
        print(f"The load average is {busy:.1f}, so other work may disturb the figures.")
    print(f"Medians of {args.rounds} rounds: {args.figure} (p99 in ms)")
    saved: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as top:
        os.chmod(top, 0o755)
        origin = Origin(scratch(Path(top)), free_port(), free_port())
        with running(origin.command(), origin.port, origin.home, "1"):
            for over_tls in (False, True):
                heat(args, origin, over_tls, saved)
    if args.json:
        args.json.write_text(json.dumps(saved))


if __name__ == "__main__":
    main()
