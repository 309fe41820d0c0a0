"""Mixed traffic for a long time, with a backend that stalls, resets and lies about lengths."""

import asyncio
import contextlib
import random
import statistics
import time
from collections import Counter

from backend import FAULTS, KIB, MIB
from client import Client, require
from rig import Rig, mib

SIZES = (
    100,
    KIB,
    KIB,
    KIB,
    4 * KIB,
    4 * KIB,
    30 * KIB,
    100 * KIB,
    200 * KIB,
    700 * KIB,
)
#: A shorter run ends while the cache is still filling.
SETTLED_SECONDS = 300
#: What each further entry costs in a cache of this size. docs/guarantees.md has the sum.
ENTRY_BYTES = 400
SETTINGS = ("cache.capacity=64MiB", "cache.memory=8MiB", "upstream.timeout=2s")


async def run(rig: Rig, seconds: int, rate: int, clients: int) -> None:
    dice, backend = random.Random(rig.seed), rig.backend
    tally: Counter[str] = Counter()
    oldest_allowed: Counter[str] = Counter()

    def pick_fault() -> str | None:
        faulty = dice.random() < 0.1
        tally["faults"] += faulty
        return dice.choice(FAULTS) if faulty else None

    async def one_request(client: Client) -> None:
        # Half are for a few objects, and half for ever new ones, which would fill any leaky map.
        number = (
            int(dice.paretovariate(0.4))
            if dice.random() < 0.5
            else dice.getrandbits(40)
        )
        size = 3 * MIB if number % 101 == 7 else SIZES[number % len(SIZES)]
        path, roll, first = f"/{number}/{size}", dice.random(), dice.randrange(size)
        oldest = oldest_allowed[path]
        if roll < 0.02:
            version = backend.versions[path] + 1
            if (await client.put(path)).is_good:
                oldest_allowed[path] = max(oldest_allowed[path], version)
            return
        fields = (
            f"Range: bytes={first}-{first + dice.randrange(size)}\r\n"
            if roll < 0.2
            else ""
        )
        hangs_up = roll > 0.97
        started = time.monotonic()
        response = await client.get(path, fields, patience=0.002 if hangs_up else 60)
        require(time.monotonic() - started < 59, f"{path} got no answer")
        require(
            not response.is_good or response.version >= oldest,
            f"{path} outlived a write",
        )
        tally[
            "hits" if response.is_hit else "fetched" if response.is_good else "failed"
        ] += 1

    async def keep_asking(until: float) -> None:
        with contextlib.closing(rig.client()) as client:
            while time.monotonic() < until:
                await asyncio.gather(one_request(client), asyncio.sleep(clients / rate))

    backend.fields, backend.pick_fault = "Cache-Control: max-age=5\r\n", pick_fault
    await rig.start(*SETTINGS)
    asking = asyncio.gather(
        *(keep_asking(time.monotonic() + seconds) for _ in range(clients))
    )
    memory, own, tier, descriptors, entries = [], [], [], [], []
    while not asking.done():
        memory.append(rig.memory())
        own.append(rig.own_memory())
        tier.append(int(await rig.metric("pannier_memory_bytes")))
        descriptors.append(rig.descriptors())
        entries.append(int(await rig.metric("pannier_cache_entries")))
        await asyncio.wait([asking], timeout=seconds / 300)
    await asking

    def by_fifths(samples: list[int]) -> list[float]:
        fifth = len(samples) // 5
        return [
            statistics.median(samples[n * fifth : (n + 1) * fifth]) for n in range(5)
        ]

    resident, held = by_fifths(memory), by_fifths(descriptors)
    print(f"{seconds} s, no wrong body: {dict(tally)}")
    print(
        f"median memory in each fifth: {', '.join(map(mib, resident))}; descriptors: {held}"
    )
    data, stored = by_fifths(own), by_fifths(entries)
    print(f"without code: {', '.join(map(mib, data))}; entries: {stored}")
    print(f"in the RAM tier: {', '.join(map(mib, by_fifths(tier)))}")
    for_entries = ENTRY_BYTES * max(stored[4] - stored[1], 0)
    growth = (data[4] - for_entries) / data[1] - 1
    print(
        f"from the second fifth to the last, beyond {ENTRY_BYTES} B an entry: {growth:+.1%}"
    )
    require(resident[4] < resident[2] * 1.1 + 8 * MIB, "memory grows")
    if seconds >= SETTLED_SECONDS:
        require(growth < 0.05, "memory does not settle")
    require(max(resident) < (48 + clients / 4) * MIB, "memory is out of proportion")
    require(held[4] < held[2] + 48, "descriptors grow")
    require("panicked" not in rig.log, "there was a panic")
