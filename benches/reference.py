#!/usr/bin/env python3
"""Compare `pannier sim` with libCacheSim's results and the tables of Bžoch (2014).

Prints one line a claim, with the cell that came closest to breaking it, and
exits with 1 if any claim fails.
"""

import argparse
import csv
import io
import subprocess
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

THESIS = "thesis-normal"
THESIS_CAPACITIES = [mib << 20 for mib in (16, 32, 64, 128, 256, 512)]
# Hit percentages at those capacities, from an exact run of the thesis simulator's rules.
EXACT = [
    ("lrfu-ss", (), (2.247, 4.661, 8.288, 17.263, 34.137, 68.455)),
    ("lrfu-ss", ("--no-reports",), (2.240, 4.171, 7.915, 16.815, 33.555, 64.501)),
    ("lfu-ss", ("--no-reports",), (4.666, 8.118, 12.479, 19.670, 35.695, 61.682)),
]
MEASURES = {"objects": "hit_ratio", "bytes": "byte_hit_ratio"}

Row = dict[str, str]
# Where, and by how many percentage points pannier is above the reference there.
Gap = tuple[str, float]


@dataclass
class Simulator:
    binary: str
    traces: Path

    def path(self, trace: str) -> Path:
        found = sorted(self.traces.glob(f"{trace}.*.gz"))
        if not found:
            sys.exit(f"{self.traces} lacks the trace {trace}")
        return found[0]

    def has_sizes(self, trace: str) -> bool:
        return ".csv" in self.path(trace).suffixes

    def run(
        self, trace: str, policy: str, capacities: Iterable[int], *flags: str
    ) -> list[Row]:
        sizes = ",".join(map(str, capacities))
        path = str(self.path(trace))
        return self.results(
            "--trace", path, "--policy", policy, "--capacity", sizes, *flags
        )

    def results(self, *flags: str) -> list[Row]:
        command = [self.binary, "sim", "--format", "csv", *flags]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
        return list(csv.DictReader(io.StringIO(done.stdout)))

    def gaps(
        self, policy: str, expected: list[Row], measures: Iterable[str], *flags: str
    ) -> Iterator[Gap]:
        for trace in dict.fromkeys(row["trace"] for row in expected):
            rows = [row for row in expected if row["trace"] == trace]
            found = self.run(
                trace, policy, (int(row["capacity"]) for row in rows), *flags
            )
            for theirs, ours in zip(rows, found, strict=True):
                for measure in measures:
                    gap = 100 * (float(ours[measure]) - float(theirs[measure]))
                    yield f"{trace} at {theirs['capacity']}, {measure}", gap


def verdict(claim: str, holds: bool, evidence: str) -> bool:
    print(f"{'ok  ' if holds else 'FAIL'}  {claim}: {evidence}", flush=True)
    return holds


def within(claim: str, points: float, gaps: Iterable[Gap]) -> bool:
    where, gap = max(gaps, key=lambda found: abs(found[1]))
    return verdict(
        f"{claim} within {points}", abs(gap) <= points, f"{gap:+.3f} on {where}"
    )


def not_behind(claim: str, points: float, gaps: Iterable[Gap]) -> bool:
    where, gap = min(gaps, key=lambda found: found[1])
    return verdict(
        f"{claim} at most {points} behind", gap >= -points, f"{gap:+.3f} on {where}"
    )


def against_thesis(sim: Simulator, rows: list[Row]) -> Iterator[bool]:
    for policy in ("fifo", "lru", "clock", "mru", "lfu-ss"):
        expected = [row for row in rows if row["policy"] == policy]
        yield within(
            f"{policy}, the thesis,",
            0.05,
            sim.gaps(policy, expected, MEASURES.values()),
        )
    for policy, flags, percentages in EXACT:
        expected = [
            {
                "trace": THESIS,
                "capacity": str(capacity),
                "hit_ratio": str(percent / 100),
            }
            for capacity, percent in zip(THESIS_CAPACITIES, percentages, strict=True)
        ]
        gaps = sim.gaps(policy, expected, ["hit_ratio"], *flags)
        yield within(f"{' '.join((policy, *flags))}, exact rules,", 0.05, gaps)


def against_libcachesim(sim: Simulator, rows: list[Row]) -> Iterator[bool]:
    for policy in ("fifo", "lru", "clock", "lfu", "sieve", "gdsf", "opt"):
        expected = [row for row in rows if row["policy"] == policy]
        yield within(
            f"{policy}, libCacheSim,",
            0.1,
            sim.gaps(policy, expected, MEASURES.values()),
        )
    # libCacheSim's segmented policies refuse large objects, so only equal sizes compare.
    unsized = [row for row in rows if not sim.has_sizes(row["trace"])]
    for policy in ("arc", "2q", "lirs", "s3-fifo", "w-tinylfu"):
        expected = [row for row in unsized if row["policy"] == policy]
        yield not_behind(
            f"{policy}, libCacheSim,", 1, sim.gaps(policy, expected, ["hit_ratio"])
        )


def own_policies(sim: Simulator, rows: list[Row]) -> Iterator[bool]:
    demand = 100 * float(sim.run(THESIS, "demand", [64 << 20])[0]["hit_ratio"])
    yield verdict(
        f"demand reaches 24% on {THESIS} at 64 MiB", demand >= 24, f"{demand:.2f}%"
    )
    for objective, measure in MEASURES.items():
        best: dict[tuple[str, str], Row] = {}
        for row in rows:
            if row["policy"] == "opt" or (
                objective == "bytes" and not sim.has_sizes(row["trace"])
            ):
                continue
            cell = row["trace"], row["capacity"]
            if cell not in best or float(row[measure]) > float(best[cell][measure]):
                best[cell] = row
        gaps = list(
            sim.gaps("auto", list(best.values()), [measure], "--objective", objective)
        )
        claim = f"auto for {objective}, libCacheSim's best,"
        yield not_behind(claim, 1.5, gaps)
        lead = mean(gap for _, gap in gaps)
        yield verdict(
            f"{claim} ahead on average", lead > 0, f"{lead:+.3f} in {len(gaps)} cells"
        )


def on_traces(sim: Simulator) -> Iterator[bool]:
    reference = sim.traces / "reference.csv"
    if not reference.is_file():
        sys.exit(f"{reference} is missing; CONTRIBUTING.md says what the folder holds")
    with reference.open(newline="") as file:
        rows = list(csv.DictReader(file))
    library = [row for row in rows if row["source"] == "libcachesim"]
    yield from against_thesis(sim, [row for row in rows if row["source"] == "thesis"])
    yield from against_libcachesim(sim, library)
    yield from own_policies(sim, library)


def batching(sim: Simulator) -> Iterator[bool]:
    single, batch = sim.results(
        "--generate", "afs", "--prime", "--consistency", "mmwp,mmwp-batch"
    )
    fewer = int(single["messages"]) / int(batch["messages"])
    yield verdict(
        "mmwp-batch sends 50 times fewer messages", fewer >= 50, f"{fewer:.0f} times"
    )
    ours, theirs = int(batch["stale_reads"]), int(single["stale_reads"])
    alike = ours <= theirs * 1.1 + 1
    yield verdict(
        "mmwp-batch reads about as few stale copies", alike, f"{ours} against {theirs}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--pannier", default="target/release/pannier", help="the binary"
    )
    parser.add_argument(
        "--traces",
        type=Path,
        help="the folder of traces; without it, only generated workloads are run",
    )
    arguments = parser.parse_args()
    sim = Simulator(arguments.pannier, arguments.traces or Path())
    if not arguments.traces:
        print("not run: the claims on traces; CONTRIBUTING.md says where to get them")
    verdicts = [*(on_traces(sim) if arguments.traces else ()), *batching(sim)]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
