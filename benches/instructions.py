#!/usr/bin/env python3
"""Count the instructions that pannier runs for a request, with callgrind.

Noise cannot move the count, so it shows changes too small for the race. It covers user
space in every thread, background work included. Needs valgrind and nginx.
"""

import argparse
import re
import subprocess
import tempfile
import time
from pathlib import Path

from servers import Origin, connection, free_port, pannier_command, running

PATHS = {"hit": "/1k", "miss": "/1k?{}", "pass": "/pass"}


def send(port: int, url: str, numbers: range) -> None:
    with connection(port) as c:
        for n in numbers:
            c.request("GET", url.format(n))
            response = c.getresponse()
            if response.status != 200 or len(response.read()) != 1024:
                raise SystemExit(f"{url} was answered with {response.status}")
    time.sleep(0.5)  # Batches that are still open count too.


def count(binary: Path, origin: Origin, load: str, requests: int) -> float:
    home, port = Path(tempfile.mkdtemp(dir=origin.home)), free_port()
    url = f"http://127.0.0.1:{origin.port}{PATHS[load]}"
    callgrind = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={home}/counts"]
    command = callgrind + pannier_command(binary, home, port, free_port())
    with running(command, port, home, "0") as pid:
        time.sleep(2)
        send(port, url, range(-500, 0))
        subprocess.run(
            ["callgrind_control", "-z", str(pid)], capture_output=True, check=True
        )
        send(port, url, range(requests))
        subprocess.run(
            ["callgrind_control", "-d", str(pid)], capture_output=True, check=True
        )
    total = re.findall(r"(?m)^summary: (\d+)", (home / "counts.1").read_text())[0]
    return int(total) / requests


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pannier", metavar="BINARY", type=Path, required=True)
    parser.add_argument("--requests", type=int, default=5000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as top:
        Path(top).chmod(0o755)
        origin = Origin(Path(top), free_port(), free_port())
        with running(origin.command(), origin.port, origin.home):
            for load in PATHS:
                each = count(args.pannier, origin, load, args.requests)
                print(f"{load:5}{each:10,.0f} instructions a request")


if __name__ == "__main__":
    main()
