"""SIGKILL during writes, evictions and purges."""

import asyncio
import contextlib
import random
import signal
import time
from collections import Counter

from backend import KIB, MIB
from client import Client, require
from rig import Rig, disk_use, eventually, mib

PROMISED_SECONDS = 3
# Nothing is evicted from the partition `kept`, so whatever goes missing there was lost.
SETTINGS = (
    "cache.capacity=264MiB",
    "cache.policy=lru",
    "partitions.kept.capacity=256MiB",
    'rules=[{path="/kept/*", partition="kept"}]',
)
SIZES = (0, 100, KIB, KIB, 3 * KIB, 9 * KIB, 40 * KIB, 130 * KIB, 300 * KIB)


class Traffic:
    """Random requests, and what their answers have promised."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.dice = rig, random.Random(rig.seed)
        self.kept = [
            f"/kept/{n % 30:02}/{n}/{self.dice.choice(SIZES)}" for n in range(400)
        ]
        self.churn = [
            f"/churn/{n % 30:02}/{n}/{self.dice.choice(SIZES)}" for n in range(800)
        ]
        self.churn += [f"/churn/{n:02}/large/{2 * MIB}" for n in range(8)]
        self.oldest_allowed: Counter[str] = Counter()
        self.stored_at: dict[str, float] = {}
        self.changing: Counter[str] = Counter()
        self.done: Counter[str] = Counter()

    async def run(self, stop: asyncio.Event) -> None:
        with contextlib.closing(self.rig.client()) as client:
            while not stop.is_set():
                path = self.dice.choice(
                    self.kept if self.dice.random() < 0.2 else self.churn
                )
                roll = self.dice.random()
                await (
                    self.read(client, path)
                    if roll > 0.08
                    else self.change(client, path, roll)
                )

    async def read(self, client: Client, path: str) -> None:
        oldest, changes = self.oldest_allowed[path], self.changing[path]
        size = int(path.rpartition("/")[2])
        ranged = (
            size > 128 * KIB and path.startswith("/churn") and self.dice.random() < 0.4
        )
        fields = f"Range: bytes={self.dice.randrange(size)}-\r\n" if ranged else ""
        if not (response := await client.get(path, fields)).is_good:
            return
        self.done["reads"] += 1
        require(response.version >= oldest, f"{path} was served after its purge")
        # A purge of a prefix also stops the storing of any other fetch that is under way.
        confirmed = response.is_hit or (not ranged and (await client.get(path)).is_hit)
        if (
            confirmed
            and path.startswith("/kept")
            and changes == self.changing[path] == 0
        ):
            self.stored_at.setdefault(path, time.monotonic())

    async def change(self, client: Client, path: str, roll: float) -> None:
        backend, prefix = self.rig.backend, "/".join(path.split("/")[:3]) + "/"
        broad = roll < 0.002
        paths = (
            [it for it in self.kept + self.churn if it.startswith(prefix)]
            if broad
            else [path]
        )
        backend.versions.update(paths)
        versions = {it: backend.versions[it] for it in paths}
        self.changing.update(paths)
        if roll > 0.04:
            response = await client.put(path)
        else:
            select = (
                {"prefix": backend.url(prefix)} if broad else {"url": backend.url(path)}
            )
            response = await self.rig.api("purge", {"select": select})
        self.changing.subtract(paths)
        self.done["purges and writes"] += response.is_good
        for it, version in versions.items():
            self.stored_at.pop(it, None)
            if response.is_good:
                self.oldest_allowed[it] = max(self.oldest_allowed[it], version)

    async def audit(self, killed_at: float) -> float:
        """Returns how long before the kill the oldest of the lost entries was stored."""
        found = await self.rig.stored(self.kept + self.churn)
        back = [
            path
            for path, version in found.items()
            if version < self.oldest_allowed[path]
        ]
        require(not back, f"purged, but back after the kill: {back}")
        lost = {
            path: killed_at - at
            for path, at in self.stored_at.items()
            if path not in found
        }
        oldest = max(lost.values(), default=0)
        require(oldest < PROMISED_SECONDS, f"lost, with their ages at the kill: {lost}")
        self.stored_at = {
            path: -PROMISED_SECONDS for path in self.kept if path in found
        }
        self.done["entries checked after a kill"] += len(found)
        return oldest


async def run(rig: Rig, rounds: int) -> None:
    traffic, dice, oldest_loss = Traffic(rig), random.Random(rig.seed), 0.0
    await rig.start(*SETTINGS)
    for number in range(rounds):
        stop = asyncio.Event()
        clients = asyncio.gather(*(traffic.run(stop) for _ in range(8)))
        seconds = dice.uniform(0.05, 1) + (PROMISED_SECONDS if number % 10 == 0 else 0)
        await asyncio.wait([clients], timeout=seconds)
        killed_at = time.monotonic()
        stop.set()
        await rig.end(signal.SIGKILL)
        await clients
        if number % 4 == 1:
            # This one falls during recovery.
            await rig.spawn(*SETTINGS)
            await asyncio.sleep(dice.uniform(0, 0.08))
            await rig.end(signal.SIGKILL)
        await rig.start(*SETTINGS)
        oldest_loss = max(oldest_loss, await traffic.audit(killed_at))
        traffic.done.update(line.split("WARN ")[-1][:60] for line in rig.complaints())

    async def no_body_is_left() -> bool:
        return (
            not any((rig.data / "bodies").iterdir()) and disk_use(rig.data) < 16 * MIB
        )

    require(
        (await rig.api("purge", {"select": "all"})).is_good, "the last purge failed"
    )
    await eventually("orphaned files are reclaimed", no_body_is_left)
    print(f"{rounds} rounds: {dict(traffic.done)}")
    print(
        f"the oldest entry that a kill lost was stored {oldest_loss * 1000:.0f} ms before it"
    )
    print(
        f"no orphan is left, and the emptied directory takes {mib(disk_use(rig.data))}"
    )
