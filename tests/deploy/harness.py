"""Processes, requests and mounts for the deployment scenarios, which run.sh starts."""

import http.client
import json
import os
import socket
import subprocess
import tempfile
import time
import unittest
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

REPO = Path(__file__).resolve().parents[2]
PANNIER = Path(os.environ["PANNIER"])
PROXY, ADMIN, BACKEND = 3128, 9128, 8080
PATIENCE = 90

Word = str | Path


def run(*command: Word, stdin: str = "") -> str:
    """Returns what a command that must succeed prints."""
    done = subprocess.run(
        command, input=stdin, capture_output=True, text=True, check=False
    )
    if done.returncode != 0:
        raise AssertionError(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def load_yaml(path: Path) -> Any:
    return json.loads(run("yq", ".", path))


def eventually(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        if time.monotonic() > deadline:
            raise AssertionError(f"never happened: {what}")
        time.sleep(0.05)


@dataclass
class Answer:
    status: int
    fields: http.client.HTTPMessage
    body: bytes

    @property
    def is_hit(self) -> bool:
        return "; hit" in self.fields.get("Cache-Status", "")


def get(port: int, target: str) -> Answer:
    """Asks a port on loopback. A whole URL as `target` makes it a proxy request."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
    try:
        connection.request("GET", target)
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())
    finally:
        connection.close()


def is_open(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def await_ok(port: int, path: str) -> None:
    eventually(
        f"200 from :{port}{path}",
        lambda: is_open(port) and get(port, path).status == 200,
    )


@dataclass
class Process:
    child: subprocess.Popen[bytes]
    stdout: Path
    stderr: Path

    def await_port(self, port: int) -> None:
        eventually(
            f"port {port} opens",
            lambda: is_open(port) or self.child.poll() is not None,
        )
        if self.child.poll() is not None:
            raise AssertionError(f"it ended early:\n{self.stderr.read_text()}")


class Scenarios(unittest.TestCase):
    """Scenarios that share a scratch directory, which is also their working directory."""

    scratch: Path

    @classmethod
    def setUpClass(cls) -> None:
        if os.getpid() != 1:
            raise AssertionError("these scenarios mount things; start them with run.sh")
        run("ip", "link", "set", "lo", "up")
        cls.scratch = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        cls.scratch.chmod(0o755)
        os.chdir(cls.scratch)

    @classmethod
    def directory(cls) -> Path:
        path = Path(tempfile.mkdtemp(dir=cls.scratch))
        path.chmod(0o755)
        return path

    @classmethod
    def file(cls, name: str, text: str) -> Path:
        path = cls.directory() / name
        path.write_text(text)
        return path

    @classmethod
    def mount(cls, *arguments: Word) -> None:
        """Mounts on the last argument, until the class's scenarios end."""
        run("mount", *arguments)
        cls.addClassCleanup(run, "umount", "--lazy", arguments[-1])

    @classmethod
    def spawn(cls, *command: Word) -> Process:
        """Starts a command with a home of its own and none of the caller's settings."""
        home = cls.directory()
        env = {"PATH": os.environ["PATH"], "HOME": str(home)}
        stdout, stderr = home / "stdout", home / "stderr"
        with stdout.open("wb") as out, stderr.open("wb") as err:
            child = subprocess.Popen(
                command, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=err
            )
        return Process(child, stdout, stderr)

    @classmethod
    def serve(cls, port: int, *command: Word) -> Process:
        """Starts a server that runs until the class's scenarios end."""
        process = cls.spawn(*command)
        cls.addClassCleanup(process.child.wait)
        cls.addClassCleanup(process.child.kill)
        process.await_port(port)
        return process
