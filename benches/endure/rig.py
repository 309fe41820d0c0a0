"""The pannier process under test, and what can be measured of it from outside."""

import asyncio
import contextlib
import json
import os
import resource
import signal
import socket
import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from backend import MIB, Backend
from client import ONLY_STORED, Client, Response, for_each, require


def free_ports() -> tuple[int, int]:
    """Two ports below those that the system hands out, which stay free across a restart."""
    found = []
    for port in range(20000 + os.getpid() % 6000 * 2, 32768):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            found.append(port)
        if len(found) == 2:
            break
    return found[0], found[1]


async def eventually(
    what: str, holds: Callable[[], Awaitable[object]], most: float = 60
) -> float:
    """Returns the seconds that it took."""
    started = time.monotonic()
    while not await holds():
        require(time.monotonic() - started < most, f"not within {most} s: {what}")
        await asyncio.sleep(0.02)
    return time.monotonic() - started


def disk_use(folder: Path) -> int:
    """Each file counts by its length or its blocks, whichever is more."""
    total = 0
    for parent, folders, files in os.walk(folder):
        for name in folders + files:
            with contextlib.suppress(FileNotFoundError):
                found = os.lstat(os.path.join(parent, name))
                total += max(found.st_size, found.st_blocks * 512)
    return total


def mib(size: float) -> str:
    return f"{size / MIB:.1f} MiB"


@dataclass
class Rig:
    binary: Path
    data: Path
    backend: Backend
    seed: int
    ports: tuple[int, int] = field(default_factory=free_ports)
    process: asyncio.subprocess.Process | None = None
    log: str = ""

    async def spawn(
        self, *settings: str, limits: dict[int, tuple[int, int]] | None = None
    ) -> None:
        def restrict() -> None:
            for kind, limit in (limits or {}).items():
                resource.setrlimit(kind, limit)

        self.process = await asyncio.create_subprocess_exec(
            self.binary,
            f"--listen=127.0.0.1:{self.ports[0]}",
            f"--admin-listen=127.0.0.1:{self.ports[1]}",
            f"--data-dir={self.data}",
            *(f"--set={setting}" for setting in settings),
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
            env={},
            preexec_fn=restrict if limits else None,
        )
        self.log = ""
        self.logging = asyncio.create_task(self.keep_log(self.process))

    async def keep_log(self, process: asyncio.subprocess.Process) -> None:
        while process.stdout and (text := await process.stdout.read(MIB)):
            self.log += text.decode(errors="replace")

    async def start(
        self, *settings: str, limits: dict[int, tuple[int, int]] | None = None
    ) -> None:
        await self.spawn(*settings, limits=limits)
        await self.ready()

    async def ready(self) -> None:
        async def is_ready() -> bool:
            return self.pid > 0 and (await self.admin("GET /readyz")).status == 200

        await eventually("ready", is_ready, 300)

    async def end(self, how: signal.Signals = signal.SIGTERM) -> None:
        if process := self.process:
            os.kill(self.pid, how)
            self.process = None
            status = await process.wait()
            await self.logging
            require(
                how == signal.SIGKILL or status == 0, f"it stopped with status {status}"
            )

    async def discard(self) -> None:
        """Ends the process, unless it has ended by itself."""
        if self.process and self.process.returncode is None:
            # asyncio reaps a process on another thread, a moment before it sets the code.
            with contextlib.suppress(ProcessLookupError):
                await self.end(signal.SIGKILL)
        self.process = None

    @property
    def pid(self) -> int:
        require(
            self.process and self.process.returncode is None, "the process has ended"
        )
        return self.process.pid if self.process else 0

    def client(self) -> Client:
        return Client(self.ports[0], self.backend)

    async def stored(self, paths: Iterable[str]) -> dict[str, int]:
        """The version of each path that the cache serves whole by itself."""
        found = {}

        async def probe(client: Client, path: str) -> None:
            if (response := await client.get(path, ONLY_STORED)).is_good:
                found[path] = response.version

        # A body that turns out damaged half way is fetched again behind the response.
        self.backend.asked.clear()
        await for_each(self.client, paths, probe, 4)
        return {path: found[path] for path in found.keys() - self.backend.asked}

    async def admin(self, line: str, fields: str = "", body: str = "") -> Response:
        head = f"{line} HTTP/1.1\r\nHost: localhost\r\n{fields}Content-Length: {len(body)}\r\n"
        with contextlib.closing(Client(self.ports[1], self.backend)) as client:
            return await client.exchange(f"{head}\r\n{body}".encode())

    async def api(self, name: str, body: object) -> Response:
        token = (self.data / "admin.token").read_text().strip()
        fields = f"Authorization: Bearer {token}\r\n"
        return await self.admin(f"POST /api/{name}", fields, json.dumps(body))

    async def metric(self, name: str) -> float:
        lines = (await self.admin("GET /metrics")).body.decode().splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name))

    def memory(self, kind: str = "VmRSS") -> int:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split(f"{kind}:")[1].split()[0]) * 1024

    def own_memory(self) -> int:
        """Without the program's code, which the kernel pages in and out as it likes."""
        return self.memory("RssAnon") + self.memory("RssShmem")

    def forget_peak_memory(self) -> None:
        Path(f"/proc/{self.pid}/clear_refs").write_text("5")

    def unsent(self) -> int:
        """The bytes that wait for clients in the kernel, which a container is charged for too."""
        rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines())
        return sum(
            int(row[4][:8], 16)
            for row in rows
            if row[1].endswith(f":{self.ports[0]:04X}")
        )

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.pid}/fd"))

    def cpu_seconds(self) -> float:
        stat = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(stat[11]) + int(stat[12])) / os.sysconf("SC_CLK_TCK")

    def complaints(self) -> list[str]:
        marks = (" WARN ", " ERROR ", "panicked")
        return [
            line
            for line in self.log.splitlines()
            if any(mark in line for mark in marks)
        ]
