"""What the data directory takes after 20 times the capacity, and what it must never hold."""

import asyncio
import base64
import contextlib
import random
import shutil
from collections.abc import Iterator

from backend import KIB, MIB
from client import for_each, require
from rig import Rig, disk_use, eventually, mib


def allowance(capacity: int) -> float:
    return 1.25 * capacity + 16 * MIB


def objects(total: int, sizes: list[int]) -> Iterator[str]:
    """An equal share of `total` in each size, one size after the other."""
    for size in sizes:
        yield from (f"/{n}/{size}" for n in range(total // len(sizes) // size))


async def run(rig: Rig, capacity_mib: int) -> None:
    capacity = capacity_mib * MIB
    shifting = [size * KIB for size in (2, 100, 4, 60, 8, 200, 16, 120, 30, 500)]
    for name, sizes in (("1 KiB", [KIB]), ("5 MiB", [5 * MIB]), ("shifting", shifting)):
        shutil.rmtree(rig.data, ignore_errors=True)
        # LRU stores every newcomer, so all of it is really written.
        await rig.start(f"cache.capacity={capacity}", "cache.policy=lru")
        writing = asyncio.create_task(
            for_each(rig.client, objects(20 * capacity, sizes))
        )
        peak = 0
        while not writing.done():
            peak = max(peak, disk_use(rig.data))
            await asyncio.wait([writing], timeout=0.05)
        await writing
        entries = await rig.metric("pannier_cache_entries")
        await rig.end()
        after = disk_use(rig.data)
        print(
            f"{name} objects in {mib(capacity)}: {entries:.0f} entries, at most {mib(peak)} while "
            f"writing, {mib(after)} after, {mib(allowance(capacity))} allowed"
        )
        require(
            max(peak, after) <= allowance(capacity),
            "the directory outgrew its allowance",
        )

        async def has_shrunk(before: int = after) -> bool:
            return disk_use(rig.data) < min(before, allowance(capacity // 8))

        await rig.start(f"cache.capacity={capacity // 8}")
        await eventually("a lower capacity shrinks the directory", has_shrunk)
        await asyncio.sleep(1.5)
        print(f"  lowered to {mib(capacity // 8)}: {mib(disk_use(rig.data))}")
        await rig.end()


async def secrets(rig: Rig) -> None:
    """Sends credentials down every path that stores or logs, then searches for them."""
    secret = random.Random(rig.seed).randbytes(12).hex()
    basic = base64.b64encode(f"user:{secret}".encode()).decode()
    proxy = f"Proxy-Authorization: Basic {basic}\r\n"
    credentials = (f"Authorization: Bearer {secret}\r\n", f"Cookie: id={secret}\r\n")
    answers = (
        "Cache-Control: public, max-age=600\r\nCache-Hint: reads=5, total=9\r\n",
        "Cache-Control: public, max-age=600\r\nVary: Authorization, Cookie\r\n",
        "Cache-Control: private, max-age=600\r\n",
        "Cache-Control: public, no-cache\r\nVary: Cookie\r\n",
        f"Cache-Control: public, max-age=600\r\nSet-Cookie: id={secret}\r\n",
    )
    for private, log in (("false", "text"), ("true", "json")):
        settings = ("log.access=stdout", "log.level=trace", f"access.password={secret}")
        await rig.start(*settings, f"cache.private={private}", f"log.format={log}")
        with contextlib.closing(rig.client()) as client:
            for number, rig.backend.fields in enumerate(answers):
                for size, fields in zip((KIB, MIB), credentials, strict=True):
                    for extra in (
                        "Range: bytes=5-9\r\n",
                        "",
                        "",
                        "Cache-Control: no-cache\r\n",
                    ):
                        await client.must_get(
                            f"/{log}/{number}/{size}", proxy + fields + extra
                        )
            everything = proxy + "".join(credentials)
            await client.get("/malformed/1", f"{everything}Cookie {secret}\r\n")
            await rig.api("offline", {"on": True})
            await client.get("/missed/1", everything)
            await rig.api("offline", {"on": False})
        entries = await rig.metric("pannier_cache_entries")
        require(entries >= 6, "too little was stored for the search to mean anything")
        await rig.end()
        places = {
            str(file): file.read_bytes()
            for file in rig.data.rglob("*")
            if file.is_file()
        }
        places["the log"] = rig.log.encode()
        for place, content in places.items():
            found = secret.encode() in content or basic.encode() in content
            require(not found, f"a credential is in {place}")
        print(
            f"{entries:.0f} entries, {len(places) - 1} files and the {log} log: no credential"
        )
