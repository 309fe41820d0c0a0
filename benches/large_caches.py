#!/usr/bin/env python3
"""Compare `auto` with the best fixed policy in caches of thousands of entries and more.

Builds large workloads from a folder of small traces and from seeded generators, and
replays each at 10%, 20% and 40% of its footprint. Exits with 1 if `auto` trails the
best fixed policy by more than 0.7 point on average, or by more than 3 in any cell,
as it does in the few cells that docs/policies.md names.
"""

import argparse
import csv
import gzip
import io
import itertools
import math
import random
import subprocess
import sys
import tempfile
from collections import OrderedDict
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean

FIXED = ["demand", "lirs", "s3-fifo", "gdsf", "w-tinylfu", "arc", "lru"]
CAPACITIES = "10%,20%,40%"
MEASURES = {"objects": "hit_ratio", "bytes": "byte_hit_ratio"}
MEAN_LIMIT, WORST_LIMIT = 0.7, 3.0

# Each request's key and size. A workload without sizes has 1 for every object.
Trace = list[tuple[int, int]]
Workloads = dict[str, Callable[[], Trace]]


def load(folder: Path, name: str) -> Trace:
    found = sorted(folder.glob(f"{name}.*.gz"))
    if not found:
        sys.exit(f"{folder} lacks the trace {name}")
    with gzip.open(found[0], "rt", newline="") as file:
        if ".csv" in found[0].suffixes:
            rows = [(row["key"], int(row["size"])) for row in csv.DictReader(file)]
        else:
            rows = [(line.strip(), 1) for line in file]
    numbers: dict[str, int] = {}
    return [(numbers.setdefault(key, len(numbers)), size) for key, size in rows]


def apart(traces: tuple[Trace, ...]) -> list[Trace]:
    """The same traces, with no key in common."""
    return [
        [(key * len(traces) + index, size) for key, size in trace]
        for index, trace in enumerate(traces)
    ]


def side_by_side(*traces: Trace) -> Trace:
    """Interleaves traces so that all start and end together."""
    timed = [
        (position / len(trace), request)
        for trace in apart(traces)
        for position, request in enumerate(trace)
    ]
    timed.sort(key=lambda item: item[0])
    return [request for _, request in timed]


def in_turn(*traces: Trace) -> Trace:
    return list(itertools.chain(*apart(traces)))


def copies(trace: Trace, count: int) -> Trace:
    return side_by_side(*[trace] * count)


def staggered(trace: Trace, count: int) -> Trace:
    """Copies side by side, each starting at another point of the trace."""
    starts = [len(trace) * index // count for index in range(count)]
    return side_by_side(*[trace[start:] + trace[:start] for start in starts])


def unsized(trace: Trace) -> Trace:
    return [(key, 1) for key, _ in trace]


def sized(trace: Trace, sigma: float) -> Trace:
    """Gives each key a log-normal size around 8 kB."""
    draw = random.Random(1).lognormvariate
    keys = dict.fromkeys(key for key, _ in trace)
    sizes = {key: 1 + int(draw(9, sigma)) for key in keys}
    return [(key, sizes[key]) for key, _ in trace]


def zipf(keys: int, alpha: float, requests: int, seed: int = 1) -> Trace:
    weights = [rank**-alpha for rank in range(1, keys + 1)]
    chosen = random.Random(seed).choices(range(keys), weights, k=requests)
    return [(key, 1) for key in chosen]


def loop(keys: int, requests: int) -> Trace:
    return [(position % keys, 1) for position in range(requests)]


def news(keys: int, lifetime: float, seed: int = 1) -> Trace:
    """Objects that appear, are read for a share `lifetime` of the trace, and fade."""
    draw = random.Random(seed)
    timed = []
    for key in range(keys):
        start, span = draw.random(), lifetime * draw.lognormvariate(0, 1)
        reads = min(int(draw.paretovariate(1.1)), 2000)
        timed += [(start + draw.expovariate(1 / span), key) for _ in range(reads)]
    return [(key, 1) for time, key in sorted(timed) if time < 1]


def behind_lru(trace: Trace, entries: int) -> Trace:
    """The misses of an LRU cache, which is what a proxy behind a browser sees."""
    held: OrderedDict[int, None] = OrderedDict()
    misses = []
    for key, size in trace:
        if key not in held:
            misses.append((key, size))
        held[key] = None
        held.move_to_end(key)
        if len(held) > entries:
            held.popitem(last=False)
    return misses


def drift(keys: int, width: int, requests: int) -> Trace:
    """A bell curve of popularity that moves steadily over the keys."""
    draw = random.Random(5)
    return [
        (int(position * keys / requests + draw.gauss(0, width)) + 10**6, 1)
        for position in range(requests)
    ]


def churn(trace: Trace, lifetime: int) -> Trace:
    """Each key is replaced by a new one every `lifetime` requests, at its own time."""
    return [
        (key * 1000 + (position + key * 7919 % lifetime) // lifetime, size)
        for position, (key, size) in enumerate(trace)
    ]


def extents(files: int, reads: int) -> Trace:
    """Files of 1 to 200 blocks, each read from its start and not always to its end."""
    draw = random.Random(2)
    lengths = [min(200, int(draw.paretovariate(0.8) * 2) - 1) for _ in range(files)]
    return [
        (file * 200 + block, 1)
        for file, _ in zipf(files, 0.7, reads, 4)
        for block in range(math.ceil(lengths[file] * min(1, 2 * draw.random())))
    ]


def rereads(requests: int, new: float, sigma: float) -> Trace:
    """A share `new` of new keys. The others repeat a request a log-normal time back."""
    draw = random.Random(3)
    trace: Trace = []
    for position in range(requests):
        back = 1 + int(draw.lognormvariate(8, sigma))
        is_new = back > position or draw.random() < new
        trace.append((position, 1) if is_new else trace[-back])
    return trace


def day_and_night(day: Trace, night: Trace, days: int) -> Trace:
    """Two kinds of traffic whose shares rise and fall in turn."""
    draw = random.Random(4)
    return [
        pair[draw.random() < math.sin(math.pi * days * position / len(day)) ** 2]
        for position, pair in enumerate(zip(*apart((day, night)), strict=True))
    ]


def shuffled_passes(keys: int, passes: int) -> Trace:
    draw = random.Random(6)
    return [(key, 1) for _ in range(passes) for key in draw.sample(range(keys), keys)]


def with_size(trace: Trace, size: Callable[[int], int]) -> Trace:
    return [(key, size(key)) for key, _ in trace]


def in_order(order: str, *traces: Trace) -> Trace:
    """Traces with no key in common, some played more than once: `order` is like "010"."""
    parts = apart(traces)
    return [request for index in order for request in parts[int(index)]]


def there_and_back(trace: Trace) -> Trace:
    return trace + trace[::-1]


def tuning(trace: Callable[[str], Trace]) -> Workloads:
    """The workloads that were in view when the constants of `auto` were chosen."""
    return {
        "cloudphysics": lambda: trace("cloudphysics"),
        "cloudphysics-reversed": lambda: trace("cloudphysics")[::-1],
        "cloudphysics-unsized": lambda: copies(unsized(trace("cloudphysics")), 2),
        "oltp": lambda: trace("oltp"),
        "oltp-sized": lambda: sized(trace("oltp")[:400_000], 1.5),
        "web12-copies": lambda: copies(trace("web12"), 7),
        "sprite-copies": lambda: copies(trace("sprite")[:60_000], 14),
        "multi2-copies": lambda: copies(trace("multi2"), 16),
        "epa-copies": lambda: copies(trace("epa"), 10),
        "zipf": lambda: zipf(150_000, 0.8, 500_000),
        "zipf-shifts": lambda: in_turn(
            *[zipf(40_000, 0.9, 130_000, seed) for seed in range(4)]
        ),
        "zipf-and-loop": lambda: side_by_side(
            zipf(80_000, 0.9, 250_000), loop(40_000, 250_000)
        ),
        "news": lambda: news(110_000, 0.03),
        "news-sized": lambda: sized(news(80_000, 0.01, 2), 2),
        "three-in-turn": lambda: in_turn(
            copies(trace("multi2"), 7),
            copies(trace("sprite")[:30_000], 8),
            copies(trace("web12")[:40_000], 5),
        ),
        "oltp-reversed": lambda: trace("oltp")[:400_000:-1],
        "oltp-behind-lru": lambda: behind_lru(trace("oltp"), 3000),
        "cloudphysics-staggered": lambda: staggered(trace("cloudphysics"), 3),
        "cloudphysics-twice": lambda: copies(trace("cloudphysics") * 2, 2),
        "web12-reversed-sized": lambda: sized(staggered(trace("web12")[::-1], 5), 1),
        "multi2-staggered-sized": lambda: sized(staggered(trace("multi2"), 14), 0.5),
        "nasa-copies": lambda: staggered(trace("nasa-aug"), 24),
        "three-side-by-side": lambda: side_by_side(
            copies(trace("multi2")[::-1], 6),
            copies(trace("sprite")[60_000:], 3),
            trace("oltp")[600_000:800_000],
        ),
        "zipf-and-scans": lambda: side_by_side(
            zipf(60_000, 1.0, 400_000, 7), loop(70_000, 70_000)
        ),
        "loop-then-news": lambda: in_turn(loop(30_000, 150_000), news(70_000, 0.02, 3)),
        "cloud-copies": lambda: copies(trace("cloudphysics"), 4),
        "gauss-copies": lambda: copies(trace("thesis-normal")[:8000], 70),
        "popular-are-large": lambda: with_size(
            zipf(90_000, 0.8, 400_000, 9), lambda key: 500 + 10**7 // (key + 300)
        ),
        "drift": lambda: drift(100_000, 6000, 500_000),
        "loop": lambda: loop(100_000, 500_000),
    }


def hard(trace: Callable[[str], Trace]) -> Workloads:
    """Traffic that changes all at once. These too were in view."""

    def phase(seed: int) -> Trace:
        return zipf(50_000, 0.9, 200_000, seed)

    return {
        "loop-to-and-fro": lambda: there_and_back(loop(90_000, 90_000)) * 3,
        "web12-and-back": lambda: there_and_back(copies(trace("web12")[:50_000], 5)),
        "cloudphysics-shift": lambda: in_turn(*[trace("cloudphysics")] * 2),
        "multi2-shift": lambda: in_turn(*[copies(trace("multi2"), 10)] * 2),
        "two-loops": lambda: in_turn(*[loop(50_000, 250_000)] * 2),
        "zipf-loop-zipf": lambda: in_turn(phase(1), loop(40_000, 200_000), phase(2)),
        "zipf-scan-zipf": lambda: in_order(
            "01020", phase(1), *[loop(40_000, 40_000)] * 2
        ),
        "two-sets-in-turn": lambda: in_order(
            "010101", zipf(50_000, 0.8, 80_000), zipf(50_000, 0.8, 80_000, 2)
        ),
        "shift-beside-steady": lambda: side_by_side(
            in_turn(phase(1), loop(40_000, 200_000), phase(2)),
            zipf(10_000, 0.9, 60_000),
        ),
    }


def held_out(trace: Callable[[str], Trace]) -> Workloads:
    """Workloads that were first replayed after the constants had been chosen."""
    return {
        "cdn": lambda: sized(
            side_by_side(zipf(80_000, 0.9, 300_000, 8), news(90_000, 0.05, 4)), 2
        ),
        "key-value-churn": lambda: churn(zipf(100_000, 1.0, 600_000, 5), 150_000),
        "disk-extents": lambda: extents(12_000, 50_000),
        "rereads": lambda: rereads(500_000, 0.12, 2),
        "rereads-behind-lru": lambda: behind_lru(rereads(700_000, 0.08, 2.5), 2000),
        "tables-and-log": lambda: side_by_side(
            zipf(5000, 0.8, 200_000),
            zipf(70_000, 0.2, 200_000),
            [(position // 4, 1) for position in range(120_000)],
        ),
        "three-loops": lambda: side_by_side(
            loop(6000, 150_000), loop(20_000, 150_000), loop(60_000, 200_000)
        ),
        "growing-loop": lambda: [
            request
            for keys in range(5000, 70_000, 5000)
            for request in loop(keys, keys)
        ],
        "shuffled-passes": lambda: shuffled_passes(70_000, 6),
        "day-and-night": lambda: day_and_night(
            zipf(60_000, 0.9, 500_000, 3), zipf(60_000, 0.7, 500_000, 4), 4
        ),
        "sizes-come-and-go": lambda: in_order(
            "0101",
            with_size(zipf(40_000, 0.8, 120_000), lambda _: 1000),
            with_size(zipf(1500, 0.8, 40_000), lambda _: 60_000),
        ),
        "short-zipf": lambda: zipf(100_000, 0.7, 80_000, 6),
        "short-oltp": lambda: trace("oltp")[300_000:400_000],
        "web12-pair": lambda: staggered(trace("web12"), 2),
        "sprite-staggered": lambda: staggered(trace("sprite")[::-1], 4),
        "epa-then-nasa": lambda: in_turn(
            staggered(trace("epa")[::-1], 6), staggered(trace("nasa-aug")[::-1], 8)
        ),
        "cloudphysics-behind-lru": lambda: behind_lru(trace("cloudphysics") * 3, 4000),
    }


SETS = {"tuning": tuning, "hard": hard, "held-out": held_out}


def write(trace: Trace, path: Path) -> None:
    with path.open("w") as file:
        if all(size == 1 for _, size in trace):
            file.writelines(f"{key}\n" for key, _ in trace)
        else:
            file.write("key,size\n")
            file.writelines(f"{key},{size}\n" for key, size in trace)


def has_sizes(path: Path) -> bool:
    with path.open() as file:
        return "," in file.readline()


def gaps(pannier: str, path: Path, objective: str) -> Iterator[float]:
    """Prints each cell, and yields the points by which `auto` trails in it."""
    policies = ",".join(["auto", *FIXED])
    command = [pannier, "sim", "--format", "csv", "--trace", str(path)]
    command += ["--policy", policies, "--capacity", CAPACITIES]
    command += ["--objective", objective]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    cells: dict[str, dict[str, float]] = {}
    for row in csv.DictReader(io.StringIO(done.stdout)):
        percent = 100 * float(row[MEASURES[objective]])
        cells.setdefault(row["capacity"], {})[row["policy"]] = percent
    for share, cell in zip(CAPACITIES.split(","), cells.values(), strict=True):
        best = max(FIXED, key=cell.__getitem__)
        print(
            f"{path.stem:24}{share}  auto {cell['auto']:5.1f}"
            f"  {best:>9} {cell[best]:5.1f}  {cell['auto'] - cell[best]:+5.1f}",
            flush=True,
        )
        yield cell[best] - cell["auto"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pannier", default="target/release/pannier")
    parser.add_argument("--traces", type=Path, required=True, help="the small traces")
    parser.add_argument(
        "--set", choices=SETS, nargs="+", default=["tuning", "held-out"]
    )
    parser.add_argument(
        "--objective",
        choices=MEASURES,
        default="objects",
        help="`bytes` skips the workloads that have no sizes",
    )
    parser.add_argument("--keep", type=Path, help="keep the workloads in this folder")
    arguments = parser.parse_args()

    def trace(name: str) -> Trace:
        return load(arguments.traces, name)

    workloads: Workloads = {}
    for name in arguments.set:
        workloads |= SETS[name](trace)
    behind: list[float] = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name, build in workloads.items():
            path = folder / f"{name}.txt"
            if not path.exists():
                write(build(), path)
            if arguments.objective == "objects" or has_sizes(path):
                behind += gaps(arguments.pannier, path, arguments.objective)
    print(
        f"auto against the best fixed policy in {len(behind)} cells: "
        f"{-mean(behind):+.2f} on average, {-max(behind):+.2f} at worst"
    )
    return 0 if mean(behind) <= MEAN_LIMIT and max(behind) <= WORST_LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
