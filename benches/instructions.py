#!/usr/bin/env python3
"""Count what pannier and nginx do for a request, with callgrind.

A busy machine hardly moves the counts, so they show changes too small for the race. They cover
user space in every thread, background work included. Requests come one at a time, so none shares
a wake-up with another. Allocations are counted only in a binary with symbols, such as that of
`--profile profiling`; nginx carves most of its own out of a few pools. Needs valgrind and nginx.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import servers
from servers import Entrant, Origin, Seat, connection, free_port, running

PATHS = {"hit": "/1k", "miss": "/1k?{}", "pass": "/pass"}
ALLOCATOR = r"malloc|calloc|realloc|posix_memalign|mi_(?:m|z|re)alloc(?:_aligned)?"
#: These enter the kernel only under valgrind.
CLOCK = r"_*(?:clock_gettime|gettimeofday|time)(?:_syscall|@.*)?"


def send(port: int, url: str, numbers: range) -> None:
    with connection(port) as c:
        for n in numbers:
            c.request("GET", url.format(n))
            response = c.getresponse()
            if response.status != 200 or len(response.read()) != 1024:
                raise SystemExit(f"{url} was answered with {response.status}")
    time.sleep(0.5)  # Batches that are still open count too.


def profile(entrant: Entrant, origin: Origin, load: str, requests: int) -> Path:
    home = Path(tempfile.mkdtemp(dir=origin.home))
    seat = Seat(home, free_port(), free_port(), origin)
    url = f"http://127.0.0.1:{origin.port}{PATHS[load]}"
    callgrind = "valgrind --tool=callgrind --collect-systime=yes --compress-strings=no"
    command = [
        *callgrind.split(),
        f"--callgrind-out-file={home}/counts",
        *entrant(seat),
    ]
    with running(command, seat.port, home, "0") as pid:
        time.sleep(2)
        for numbers in (range(-500, 0), range(requests)):
            send(seat.port, url, numbers)
            control = ["callgrind_control", "--dump", str(pid)]
            subprocess.run(control, capture_output=True, check=True)
    return home / "counts.2"


def counts(profile: str) -> tuple[int, int, int]:
    """Instructions, system calls and allocations."""
    instructions, system_calls = re.findall(r"(?m)^summary: (\d+) (\d+)", profile)[0]

    def calls(names: str) -> int:
        return sum(map(int, re.findall(rf"(?m)^cfn=(?:{names})\ncalls=(\d+)", profile)))

    return int(instructions), int(system_calls) - calls(CLOCK), calls(ALLOCATOR)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pannier", metavar="BINARY", type=Path, required=True)
    parser.add_argument("--nginx", action="store_true", help="count nginx's too")
    parser.add_argument("--loads", nargs="+", choices=PATHS, default=PATHS)
    parser.add_argument("--requests", type=int, default=5000)
    parser.add_argument("--keep", metavar="DIR", type=Path, help="save the profiles")
    args = parser.parse_args()
    entrants: dict[str, Entrant] = {
        "pannier": lambda s: servers.pannier_command(
            args.pannier, s.home, s.port, s.spare
        )
    }
    if args.nginx:
        alone = ["-g", "master_process off; user root;"]
        entrants["nginx"] = lambda seat: servers.nginx(seat) + alone
    print(
        f"{'a request':14}{'instructions':>14}{'system calls':>14}{'allocations':>14}"
    )
    with tempfile.TemporaryDirectory() as top:
        Path(top).chmod(0o755)
        origin = Origin(Path(top), free_port(), free_port())
        with running(origin.command(), origin.port, origin.home):
            for load in args.loads:
                for name, entrant in entrants.items():
                    path = profile(entrant, origin, load, args.requests)
                    a, b, c = (n / args.requests for n in counts(path.read_text()))
                    print(f"{load:5}{name:9}{a:14,.0f}{b:14.1f}{c:14.1f}", flush=True)
                    if args.keep:
                        args.keep.mkdir(parents=True, exist_ok=True)
                        shutil.copy(path, args.keep / f"{name}-{load}.callgrind")


if __name__ == "__main__":
    main()
