"""A proxy and its backend, on loopback, under each of the rules that the checks run with."""

import argparse
import http.client
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

# `bypass` caches nothing, so a failure under it is the check's or the backend's.
RULES = {
    "bypass": '[[rules]]\npath = "/*"\nbypass = true\n',
    "defaults": "",
    "lifetime": '[[rules]]\npath = "/*"\nlifetime = "1h"\nignore_query = ["X-Amz-*"]\n',
}


class Failure(Exception):
    pass


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as held:
        return int(held.getsockname()[1])


def environment(home: Path) -> dict[str, str]:
    """None of the caller's proxies, credentials or settings."""
    return {"PATH": os.environ["PATH"], "HOME": str(home)}


def ask(
    port: int,
    method: str,
    target: str,
    body: bytes | None = None,
    fields: dict[str, str] | None = None,
) -> tuple[int, bytes]:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request(method, target, body, fields or {})
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


@contextmanager
def server(port: int, ready: str, log: Path, *command: object) -> Iterator[None]:
    """Runs a command for the length of the block, which starts once `ready` is answered with 200."""
    words = [str(word) for word in command]
    with log.open("w") as output:
        process = subprocess.Popen(
            words, stdout=output, stderr=output, env=environment(log.parent)
        )

    def is_ready() -> bool:
        try:
            return ask(port, "GET", ready)[0] == 200
        except OSError:
            return False

    try:
        deadline = time.monotonic() + 60
        while not is_ready():
            if process.poll() is not None or time.monotonic() > deadline:
                raise Failure(f"{words[0]} did not start:\n{log.read_text()}")
            time.sleep(0.05)
        yield
    finally:
        process.terminate()
        process.wait()


@dataclass
class Proxy:
    port: int
    admin: int
    rule: str

    def requests(self) -> int:
        lines = ask(self.admin, "GET", "/metrics")[1].decode().splitlines()
        counts = (
            line.split()[-1]
            for line in lines
            if line.startswith("pannier_requests_total")
        )
        return sum(map(int, counts))


def main(description: str | None, scenario: Callable[[Proxy, Path], None]) -> None:
    """Runs `scenario` under each rule, with a new proxy and a new directory."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("pannier", type=Path)
    parser.add_argument("--rule", action="append", choices=RULES, help="default: all")
    args = parser.parse_args()
    failed = False
    for rule in args.rule or RULES:
        with tempfile.TemporaryDirectory() as name:
            work, proxy = Path(name), Proxy(free_port(), free_port(), rule)
            (work / "pannier.toml").write_text(RULES[rule])
            command = [
                args.pannier,
                f"--config={work / 'pannier.toml'}",
                f"--data-dir={work / 'data'}",
                f"--listen=127.0.0.1:{proxy.port}",
                f"--admin-listen=127.0.0.1:{proxy.admin}",
            ]
            try:
                with server(proxy.admin, "/readyz", work / "pannier.log", *command):
                    scenario(proxy, work)
                    print(
                        f"ok    {rule}: {proxy.requests()} requests through the proxy"
                    )
            except Failure as failure:
                print(f"FAIL  {rule}: {failure}")
                failed = True
    raise SystemExit(failed)
