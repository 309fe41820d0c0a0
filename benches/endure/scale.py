"""Start-up time, memory and cost per request, at a tenth of a million entries and at all of them."""

import asyncio
import contextlib
import random
import time
from collections.abc import Iterator
from itertools import islice

from client import request, require
from rig import Rig, disk_use, eventually, mib

SIZE = 100
BATCH = 128
SAMPLE = 50_000


async def pipeline(rig: Rig, numbers: Iterator[int]) -> None:
    """Asks in batches and only counts the answers, since a million are too many to check here."""

    async def work() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", rig.ports[0])
        mark = b"HTTP/1.1 200 "
        with contextlib.closing(writer):
            while batch := [
                request(rig.backend, f"/{n}/{SIZE}") for n in islice(numbers, BATCH)
            ]:
                writer.write(b"".join(batch))
                left, text = len(batch), b""
                while left:
                    more = await asyncio.wait_for(reader.read(1 << 20), 60)
                    require(more, "the connection was closed")
                    text = text[1 - len(mark) :] + more
                    left -= text.count(mark)

    await asyncio.gather(*(work() for _ in range(16)))


async def cost(rig: Rig, numbers: Iterator[int]) -> float:
    """The proxy's processor time for one request, in microseconds."""
    before = rig.cpu_seconds()
    await pipeline(rig, islice(numbers, SAMPLE))
    return (rig.cpu_seconds() - before) / SAMPLE * 1e6


async def restart(rig: Rig, settings: tuple[str, ...]) -> tuple[float, float]:
    """The seconds until the first answer, and until the index is loaded."""
    await rig.end()
    started = time.monotonic()
    await rig.spawn(*settings)
    with contextlib.closing(rig.client()) as client:

        async def answers() -> bool:
            return (await client.get(f"/0/{SIZE}")).is_good

        await eventually("an answer", answers)
    answered = time.monotonic() - started
    await rig.ready()
    return answered, time.monotonic() - started


async def run(rig: Rig, entries: int) -> None:
    dice, settings = (
        random.Random(rig.seed),
        ("cache.capacity=16GiB", "cache.memory=1MiB"),
    )
    await rig.start(*settings)
    print(f"idle: {mib(rig.memory())}, and {mib(rig.own_memory())} without code")
    await pipeline(rig, iter(range(1000)))
    empty, filled, costs, each = rig.memory(), 0, [], []
    for goal in (entries // 10, entries):
        await pipeline(rig, iter(range(filled, max(goal - SAMPLE, filled))))
        filled = max(goal, filled + SAMPLE)
        miss = await cost(rig, iter(range(filled - SAMPLE, filled)))
        hit = await cost(rig, (dice.randrange(filled) for _ in range(SAMPLE)))
        held = await rig.metric("pannier_cache_entries")
        require(held >= 0.99 * filled, f"only {held} of {filled} were stored")
        running = (rig.memory() - empty) / held
        answered, loaded = await restart(rig, settings)
        await asyncio.sleep(12)
        each = [
            running,
            *((rig.memory(it) - empty) / held for it in ("VmRSS", "VmHWM")),
        ]
        costs.append((miss, hit))
        print(
            f"{held:.0f} entries in {mib(disk_use(rig.data))}: a miss {miss:.0f} us and a hit "
            f"{hit:.0f} us of processor; first answer after {answered:.2f} s, loaded after "
            f"{loaded:.1f} s; {each[0]:.0f} B of RAM an entry after filling, {each[1]:.0f} B after "
            f"a restart, {each[2]:.0f} B at the peak of loading"
        )
        require(answered < 1, "the first answer took over 1 s")
        require(
            await rig.metric("pannier_cache_entries") == held,
            "the restart lost entries",
        )
    require(max(each) < 300, "an entry takes over 300 B of RAM")
    require(
        all(b < 1.5 * a for a, b in zip(*costs, strict=True)),
        "requests cost more as it grows",
    )
