"""Holds a pannier binary to the promises of docs/guarantees.md. Linux, Python 3.11, loopback only."""

import argparse
import asyncio
import os
import resource
import sys
import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path

import crash
import damage
import disk
import load
import scale
import soak
import space
from backend import Backend
from client import Broken
from rig import Rig

# Each run's function, its summary, and its options with their defaults.
RUNS: dict[str, tuple[Callable[..., Awaitable[None]], str, dict[str, int]]] = {
    "crash": (
        crash.run,
        "SIGKILL during writes, evictions and purges",
        {"rounds": 200},
    ),
    "damage": (damage.run, "flip, cut, zero and delete each file", {"rounds": 10}),
    "disk": (disk.run, "a full and a read-only tmpfs", {}),
    "space": (
        space.run,
        "the directory's size after 20 times the capacity",
        {"capacity_mib": 32},
    ),
    "secrets": (space.secrets, "search the directory and the logs for credentials", {}),
    "load": (
        load.run,
        "idle, slow and too many clients",
        {"idle": 10_000, "slow": 1000},
    ),
    "soak": (
        soak.run,
        "mixed traffic with a faulty backend",
        {"seconds": 600, "rate": 300, "clients": 24},
    ),
    "scale": (
        scale.run,
        "start-up, memory and cost with many entries",
        {"entries": 1_000_000},
    ),
}
IN_NAMESPACE = "ENDURE_IN_NAMESPACE"


async def perform(name: str, binary: Path, seed: int, options: dict[str, int]) -> int:
    with tempfile.TemporaryDirectory(prefix="endure-") as folder:
        rig = Rig(binary, Path(folder) / "data", await Backend().start(), seed)
        try:
            await RUNS[name][0](rig, **options)
        except Broken as broken:
            print(
                f"{name} FAILED with seed {seed}: {broken}\n{rig.log[-3000:]}",
                file=sys.stderr,
            )
            return 1
        finally:
            await rig.discard()
    print(f"{name}: ok")
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="endure", description=__doc__)
    parser.add_argument("--pannier", type=Path, default=Path("target/release/pannier"))
    parser.add_argument("--seed", type=int, default=1)
    runs = parser.add_subparsers(dest="run", required=True)
    for name, (_, summary, defaults) in RUNS.items():
        one = runs.add_parser(name, help=summary, description=summary)
        for option, default in defaults.items():
            flag = "--" + option.replace("_", "-")
            one.add_argument(
                flag, type=int, default=default, help=f"default: {default}"
            )
    options = vars(parser.parse_args())
    name, binary, seed = (options.pop(key) for key in ("run", "pannier", "seed"))
    if not os.access(binary, os.X_OK):
        parser.error(
            f"{binary} is no program: run `cargo build --release`, or give --pannier"
        )
    if name == "disk" and IN_NAMESPACE not in os.environ:
        # Its mounts are then its own, need no root and end with it.
        again = ["unshare", "--map-root-user", "--mount", sys.executable, *sys.argv]
        os.execvpe("unshare", again, {**os.environ, IN_NAMESPACE: "1"})
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    return asyncio.run(perform(name, binary.resolve(), seed, options))


if __name__ == "__main__":
    sys.exit(main())
