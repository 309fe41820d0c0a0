"""A backend whose every body follows from its path and version, so that any answer can be checked.

A path ends in the size of its body: /any/name/1024. A PUT raises the version.
"""

import asyncio
import contextlib
import random
import re
import socket
import struct
import zlib
from collections import Counter
from collections.abc import Callable

KIB, MIB = 1 << 10, 1 << 20
LARGEST = 8 * MIB
POOL = memoryview(random.Random(0).randbytes(2 * LARGEST))
FAULTS = (
    "silence",
    "stall",
    "reset",
    "short",
    "surplus",
    "cut-chunks",
    "garbage",
    "two-lengths",
)
RANGE = re.compile(rb"\r\nrange: bytes=(\d+)-(\d*)", re.IGNORECASE)
IF_RANGE = re.compile(rb"\r\nif-range: ([^\r]*)", re.IGNORECASE)
IF_NONE_MATCH = re.compile(rb"\r\nif-none-match: ([^\r]*)", re.IGNORECASE)


def body_of(path: str, version: int) -> memoryview:
    start = zlib.crc32(f"{path} {version}".encode()) % LARGEST
    return POOL[start : start + int(path.rpartition("/")[2])]


class Backend:
    def __init__(self) -> None:
        self.versions: Counter[str] = Counter()
        self.asked: set[str] = set()
        self.port = 0
        self.fields = "Cache-Control: max-age=864000\r\n"
        self.pick_fault: Callable[[], str | None] = lambda: None

    async def start(self) -> "Backend":
        self.server = await asyncio.start_server(
            self.serve, "127.0.0.1", 0, backlog=4096
        )
        self.port = self.server.sockets[0].getsockname()[1]
        return self

    def url(self, path: str) -> str:
        return f"http://127.0.0.1:{self.port}{path}"

    async def serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        ended = (OSError, asyncio.IncompleteReadError, asyncio.CancelledError)
        with contextlib.closing(writer), contextlib.suppress(*ended):
            while True:
                head, body = self.answer(await reader.readuntil(b"\r\n\r\n"))
                if len(body) > 1 and (fault := self.pick_fault()):
                    return await misbehave(fault, head, body, reader, writer)
                writer.write(frame(head, len(body)) + body[: 64 * KIB])
                for start in range(64 * KIB, len(body), 64 * KIB):
                    await writer.drain()
                    writer.write(body[start : start + 64 * KIB])

    def answer(self, request: bytes) -> tuple[str, memoryview]:
        method, path, _ = request.decode().split(" ", 2)
        self.asked.add(path)
        if method == "PUT":
            self.versions[path] += 1
            return "200 OK\r\n", POOL[:0]
        version = self.versions[path]
        tag, body = f'"{version}"', body_of(path, version)
        fields = f"ETag: {tag}\r\n{self.fields}"
        if (held := IF_NONE_MATCH.search(request)) and held[1].decode() == tag:
            return f"304 Not Modified\r\n{fields}", POOL[:0]
        asked = RANGE.search(request)
        if not asked or (
            (held := IF_RANGE.search(request)) and held[1].decode() != tag
        ):
            return f"200 OK\r\n{fields}", body
        first, last = int(asked[1]), min(int(asked[2] or len(body)), len(body) - 1)
        fields += f"Content-Range: bytes {first}-{last}/{len(body)}\r\n"
        return f"206 Partial Content\r\n{fields}", body[first : last + 1]


def frame(head: str, length: int) -> bytes:
    return f"HTTP/1.1 {head}Content-Length: {length}\r\n\r\n".encode()


async def misbehave(
    fault: str,
    head: str,
    body: memoryview,
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
) -> None:
    """Answers in one of the ways of FAULTS. The connection is closed afterwards."""
    half = body[: len(body) // 2]
    match fault:
        case "stall" | "reset" | "short":
            writer.write(frame(head, len(body)) + half)
        case "surplus":
            # What follows the stated length would pass for the answer to the next request.
            writer.write(frame(head, len(body)) + body + frame(head, 6) + b"forged")
        case "cut-chunks":
            start = (
                f"HTTP/1.1 {head}Transfer-Encoding: chunked\r\n\r\n{len(half):x}\r\n"
            )
            writer.write(start.encode() + half + b"\r\n")
        case "garbage":
            writer.write(b"\0" + half[:100])
        case "two-lengths":
            writer.write(
                frame(f"{head}Content-Length: {len(half)}\r\n", len(body)) + body
            )
    await writer.drain()
    if fault in ("silence", "stall", "surplus"):
        await reader.read(1)
    elif fault == "reset":
        linger = struct.pack("ii", 1, 0)
        writer.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_LINGER, linger
        )
        writer.transport.abort()
