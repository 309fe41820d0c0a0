"""Crowds of clients that do nothing useful, beside one that must be served."""

import asyncio
import contextlib
import resource
import socket
import time
from collections.abc import Awaitable, Callable, Iterator

from backend import KIB, LARGEST, MIB
from client import for_each, request, require
from rig import Rig, eventually, mib

LONGEST_WAIT = 5


@contextlib.contextmanager
def crowd() -> Iterator[list[socket.socket]]:
    sockets: list[socket.socket] = []
    try:
        yield sockets
    finally:
        for one in sockets:
            one.close()


async def join(rig: Rig, sockets: list[socket.socket], says: bytes) -> None:
    sockets.append(one := socket.socket())
    one.setblocking(False)
    one.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * KIB)
    await asyncio.get_running_loop().sock_connect(one, ("127.0.0.1", rig.ports[0]))
    with contextlib.suppress(OSError):
        one.send(says)


def is_closed(one: socket.socket) -> bool:
    try:
        return not one.recv(4 * KIB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)


async def bystander(rig: Rig) -> float:
    """Misses and hits, small and large, each on a new connection. Returns the longest wait."""
    longest = 0.0
    for size in (KIB, 300 * KIB) * 5:
        path = f"/bystander/{time.monotonic_ns()}/{size}"
        for _ in range(2):
            started = time.monotonic()
            with contextlib.closing(rig.client()) as client:
                await client.must_get(path)
            longest = max(longest, time.monotonic() - started)
    return longest


async def trial(
    rig: Rig,
    name: str,
    count: int,
    says: Callable[[int], bytes],
    *,
    bytes_each: int,
    step: Callable[[socket.socket], object] = is_closed,
    settings: tuple[str, ...] = (),
    descriptors: int = 0,
    then: Callable[[list[socket.socket]], Awaitable[bool]] | None = None,
) -> None:
    limits = (
        {resource.RLIMIT_NOFILE: (descriptors, descriptors)} if descriptors else None
    )
    await rig.start("cache.policy=lru", "cache.memory=8MiB", *settings, limits=limits)
    await for_each(rig.client, [f"/stored/{KIB}", f"/stored/{LARGEST}"])
    rig.forget_peak_memory()
    memory, held, longest = rig.memory(), rig.descriptors(), 0.0
    with crowd() as sockets:
        for number in range(count):
            await join(rig, sockets, says(number))
        for _ in range(4):
            for one in sockets:
                with contextlib.suppress(OSError):
                    step(one)
            longest = max(longest, await bystander(rig))
            await asyncio.sleep(0.4)
        grown, open_now = rig.memory("VmHWM") - memory, rig.descriptors()
        unsent = rig.unsent()
        if then:
            await eventually(f"the end of {name}", lambda: then(sockets), 20)

    async def all_are_back() -> bool:
        return rig.descriptors() < held + 40

    print(
        f"{count} {name}: {open_now} descriptors, {mib(grown)} more memory "
        f"({grown / count / KIB:.1f} KiB each), {mib(unsent)} in send buffers, "
        f"others waited {longest * 1000:.0f} ms at most"
    )
    require(longest < LONGEST_WAIT, "other clients were held up")
    await eventually("descriptors are given back", all_are_back, 90)
    require(grown < 32 * MIB + count * bytes_each, "memory is not bounded")
    require(unsent < 256 * MIB + count * 512 * KIB, "send buffers are not bounded")
    require(not rig.complaints(), "the log complains")
    await rig.end()


async def all_closed(sockets: list[socket.socket]) -> bool:
    return all(is_closed(one) for one in sockets)


async def run(rig: Rig, idle: int, slow: int) -> None:
    def get(path: str, fields: str = "") -> Callable[[int], bytes]:
        return lambda number: request(rig.backend, path.format(number), fields)

    hit, download = get(f"/stored/{KIB}"), get(f"/stored/{LARGEST}")
    await trial(rig, "silent connections", idle, lambda _: b"", bytes_each=32 * KIB)
    await trial(rig, "connections idle after a request", idle, hit, bytes_each=32 * KIB)
    await trial(
        rig, "slow readers of a stored body", slow, download, bytes_each=512 * KIB
    )
    await trial(
        rig,
        "slow readers of one fetch",
        slow,
        get(f"/one/{LARGEST}"),
        bytes_each=512 * KIB,
    )
    await trial(
        rig,
        "heads sent a byte at a time",
        slow,
        lambda _: b"GET http://127.0.0.1/",
        bytes_each=32 * KIB,
        step=lambda one: one.send(b"a"),
        settings=("proxy.header_timeout=3s",),
        then=all_closed,
    )
    for name, says in (("idle connections", hit), ("slow readers", download)):
        crowded = f"{name} with 256 descriptors"
        await trial(rig, crowded, 400, says, bytes_each=512 * KIB, descriptors=256)
    passing = get(f"/each/{{}}/{LARGEST}", "Cache-Control: no-store\r\n")
    await trial(rig, "slow readers of a fetch each", slow, passing, bytes_each=MIB)
