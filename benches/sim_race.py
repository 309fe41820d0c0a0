#!/usr/bin/env python3
"""Race `pannier sim` against PyPI's libcachesim: LRU over a trace of one numeric key a line.

Run it with a Python that has libcachesim. Both read the same unpacked file, in turns.
pannier is timed as a whole command; libcachesim as a whole command and, more
strictly, over its replay alone. Exits with 1 if they disagree or pannier is slower.
"""

import argparse
import gzip
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

# A hash table sized for the cache: the default of 2^24 slots would slow libcachesim down.
PEER = """
import json, sys, time
import libcachesim as lcs
capacity = int(sys.argv[2])
options = lcs.ReaderInitParam(ignore_obj_size=True, obj_id_is_num=True, obj_id_is_num_set=True)
reader = lcs.TraceReader(sys.argv[1], lcs.TraceType.PLAIN_TXT_TRACE, options)
cache = lcs.LRU(capacity, hashpower=capacity.bit_length() + 2)
start = time.perf_counter()
misses, _ = cache.process_trace(reader)
print(json.dumps([{"hit_ratio": 1 - misses, "seconds": time.perf_counter() - start}]))
"""


def timed(command: list[str]) -> tuple[float, dict[str, float]]:
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - start
    if done.returncode != 0:
        sys.exit(f"{command[0]} failed:\n{done.stderr}")
    return seconds, json.loads(done.stdout)[0]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--pannier", default="target/release/pannier", help="the binary"
    )
    parser.add_argument(
        "--trace", type=Path, default=Path("../shared/traces/oltp.txt.gz")
    )
    parser.add_argument("--capacity", default="9300", help="in entries")
    parser.add_argument("--rounds", type=int, default=9)
    arguments = parser.parse_args()
    keys = arguments.trace.read_bytes()
    ours, theirs, their_replay = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "trace.txt")
        plain.write_bytes(
            gzip.decompress(keys) if arguments.trace.suffix == ".gz" else keys
        )
        sim = [arguments.pannier, "sim", "--trace", str(plain), "--policy", "lru"]
        for _ in range(arguments.rounds):
            seconds, our = timed(
                [*sim, "--capacity", arguments.capacity, "--format", "json"]
            )
            ours.append(seconds)
            seconds, their = timed(
                [sys.executable, "-c", PEER, str(plain), arguments.capacity]
            )
            theirs.append(seconds)
            their_replay.append(their["seconds"])
            if abs(our["hit_ratio"] - their["hit_ratio"]) > 1e-5:
                sys.exit(
                    f"hit ratios differ: {our['hit_ratio']} and {their['hit_ratio']}"
                )
    for name, times in (
        ("pannier sim, whole command", ours),
        ("libcachesim, whole command", theirs),
        ("libcachesim, replay alone", their_replay),
    ):
        print(
            f"{name:28}{median(times) * 1000:6.0f} ms  {median(times) / median(ours):.2f}x"
        )
    return 0 if median(ours) <= median(theirs) else 1


if __name__ == "__main__":
    sys.exit(main())
