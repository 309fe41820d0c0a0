"""An HTTP/1.1 client that tells a whole answer from a broken one, and checks each body."""

import asyncio
import contextlib
import re
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field

from backend import Backend, body_of

ONLY_STORED = "Cache-Control: only-if-cached\r\n"


class Broken(Exception):
    """A promise does not hold."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Broken(otherwise)


@dataclass
class Response:
    status: int = 0
    fields: dict[str, str] = field(default_factory=dict)
    body: bytes = b""
    complete: bool = False

    @property
    def is_good(self) -> bool:
        return self.complete and self.status in (200, 206)

    @property
    def is_hit(self) -> bool:
        return self.is_good and "; hit" in self.fields.get("cache-status", "")

    @property
    def version(self) -> int:
        return int(self.fields["etag"].strip('"'))

    def check(self, path: str) -> None:
        """Every byte that came is the backend's, also of a transfer that then broke."""
        if self.status not in (200, 206):
            return
        expected = body_of(path, self.version)
        if self.status == 206:
            first, last, _ = map(int, re.findall(r"\d+", self.fields["content-range"]))
            expected = expected[first : last + 1]
        if not self.complete:
            expected = expected[: len(self.body)]
        require(
            self.body == expected.tobytes(), f"a wrong body for {path}: {self.fields}"
        )


class Client:
    """One connection, which is made again after it breaks."""

    def __init__(self, port: int, backend: Backend) -> None:
        self.port, self.backend = port, backend
        self.streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    def close(self) -> None:
        if self.streams:
            self.streams[1].transport.abort()
        self.streams = None

    async def exchange(self, request: bytes, patience: float = 60) -> Response:
        response = Response()
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            async with asyncio.timeout(patience):
                self.streams = self.streams or await asyncio.open_connection(
                    "127.0.0.1", self.port
                )
                self.streams[1].write(request)
                await read(self.streams[0], response)
        if not response.complete or response.fields.get("connection") == "close":
            self.close()
        return response

    async def get(self, path: str, fields: str = "", patience: float = 60) -> Response:
        response = await self.exchange(request(self.backend, path, fields), patience)
        response.check(path)
        return response

    async def must_get(self, path: str, fields: str = "") -> Response:
        response = await self.get(path, fields)
        require(
            response.is_good,
            f"{path} was not served: {response.status} {response.fields}",
        )
        return response

    async def put(self, path: str) -> Response:
        return await self.exchange(
            request(self.backend, path, "Content-Length: 0\r\n", "PUT")
        )


def request(
    backend: Backend, path: str, fields: str = "", method: str = "GET"
) -> bytes:
    host = f"Host: 127.0.0.1:{backend.port}"
    return f"{method} {backend.url(path)} HTTP/1.1\r\n{host}\r\n{fields}\r\n".encode()


async def read(reader: asyncio.StreamReader, response: Response) -> None:
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().splitlines()[:-1]
    response.status = int(first.split()[1])
    response.fields = {
        n.lower(): v for n, _, v in (line.partition(": ") for line in lines)
    }
    try:
        if "transfer-encoding" in response.fields:
            while size := int(await reader.readuntil(b"\r\n"), 16):
                response.body += await reader.readexactly(size)
                await reader.readexactly(2)
            await reader.readexactly(2)
        else:
            response.body = await reader.readexactly(
                int(response.fields["content-length"])
            )
    except asyncio.IncompleteReadError as cut:
        if "content-length" in response.fields:
            response.body = cut.partial
        raise
    response.complete = True


async def for_each(
    connect: Callable[[], Client],
    paths: Iterable[str],
    visit: Callable[[Client, str], Awaitable[object]] = Client.must_get,
    connections: int = 8,
) -> None:
    queue = iter(paths)

    async def work() -> None:
        with contextlib.closing(connect()) as client:
            for path in queue:
                await visit(client, path)

    await asyncio.gather(*(work() for _ in range(connections)))
