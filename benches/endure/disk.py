"""A disk that is full or read-only, at the start and while running. Needs its own mount namespace."""

import asyncio
import contextlib
import itertools
import resource
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

from backend import KIB, MIB
from client import for_each, require
from rig import Rig, eventually

SIZES = (KIB, KIB, 20 * KIB, 400 * KIB, 2 * MIB)
SERIALS = itertools.count()
Fault = Callable[[Rig], contextlib.AbstractContextManager[None]]


def new_paths(count: int) -> list[str]:
    return [f"/{next(SERIALS)}/{size}" for size in SIZES * count]


@contextlib.contextmanager
def mounted(target: Path, *how: str | Path) -> Iterator[None]:
    subprocess.run(["mount", *how, target], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", target], check=True)


@contextlib.contextmanager
def full(rig: Rig) -> Iterator[None]:
    ballast = rig.data.with_name("ballast")
    with contextlib.suppress(OSError), ballast.open("wb", buffering=0) as file:
        while file.write(bytes(MIB)):
            pass
    yield
    ballast.unlink()


@contextlib.contextmanager
def read_only(rig: Rig) -> Iterator[None]:
    """Linux will not remount a disk under open files, so a size limit of 0 refuses their writes."""
    pid, unlimited = rig.process and rig.pid, resource.RLIM_INFINITY
    with mounted(rig.data.parent, "--bind", "--read-only", rig.data.parent):
        if pid:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, unlimited))
        yield
    if pid:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))


async def endure(rig: Rig, fault: Fault, when: str) -> None:
    old = [] if when == "at the first start" else new_paths(2)
    if old:
        await rig.start("cache.policy=lru")
        await for_each(rig.client, old)
        await asyncio.sleep(0.3)
    if when != "while running":
        await rig.end()
    with fault(rig):
        if not rig.process:
            await rig.start("cache.policy=lru")
        for _ in range(4):
            await for_each(rig.client, new_paths(4) + old)
            await asyncio.sleep(0.4)
        served = len(await rig.stored(old))
        if old:
            with contextlib.closing(rig.client()) as client:
                require((await client.put(old[0])).is_good, "a write was not passed on")
                require(
                    (await client.must_get(old[0])).version == 1,
                    "a write did not invalidate",
                )

    async def stores_again() -> bool:
        await asyncio.sleep(0.2)
        paths = new_paths(1)
        await for_each(rig.client, paths)
        return len(await rig.stored(paths)) == len(paths)

    seconds = await eventually("storing resumes", stores_again, 15)
    complaints, new = rig.complaints(), new_paths(1)
    await for_each(rig.client, new)
    await rig.end()
    require(len(complaints) == 1, f"{len(complaints)} complaints in the log, not one")
    await rig.start("cache.policy=lru")
    found = await rig.stored(old + new)
    await rig.end()
    require(all(path in found for path in old[1:] + new), "entries were lost")
    require(
        all(found.get(path) != 0 for path in old[:1]), "an invalidated entry came back"
    )
    print(
        f"{fault.__name__} {when}: {served} of {len(old)} old entries served meanwhile, "
        f"one warning, storing again after {seconds:.1f} s"
    )


async def run(rig: Rig) -> None:
    with mounted(rig.data.parent, "-t", "tmpfs", "-o", "size=128m", "tmpfs"):
        for fault in (full, read_only):
            for when in ("while running", "at a restart", "at the first start"):
                shutil.rmtree(rig.data, ignore_errors=True)
                await endure(rig, fault, when)
