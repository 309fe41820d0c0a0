"""Flipped bytes, cuts and deletions, in every file of the data directory in turn."""

import asyncio
import random
import shutil
from collections import Counter
from pathlib import Path

from backend import KIB, MIB
from client import for_each, require
from rig import Rig

FORMAT = 2
SETTINGS = ("cache.policy=lru", "tls.intercept=example.test")
SIZES = (KIB,) * 200 + (20 * KIB,) * 10 + (200 * KIB,) * 2 + (MIB,)
PATHS = [f"/{n}/{size}" for n, size in enumerate(SIZES)]


def harm(file: Path, how: str, dice: random.Random) -> None:
    content = bytearray(file.read_bytes())
    # Padding is not worth a flip.
    at = dice.choice([at for at, byte in enumerate(content) if byte] or [0])
    if how == "flip" and content:
        content[at] ^= 1 << dice.randrange(8)
    elif how == "cut":
        del content[at:]
    elif how == "zero":
        content[at : at + 4 * KIB] = bytes(len(content[at : at + 4 * KIB]))
    if how == "delete":
        file.unlink()
    else:
        file.write_bytes(content)


def may_cost(name: Path, how: str, size: int) -> int:
    """The most entries that the harm touches."""
    if name.parts[0] == "records":
        slot = int(name.name)
        return {"flip": 1, "zero": 4 * KIB // slot + 2}.get(how, size // slot)
    return int(name.parts[0] == "bodies")


def reads_as_newer(file: Path) -> bool:
    stated = file.read_bytes().strip() if file.exists() else b""
    return stated.isdigit() and int(stated) > FORMAT


async def populate(rig: Rig) -> None:
    """Fills the cache in steps, so that an index that loses its tail names slots since reused."""
    await rig.start(*SETTINGS)
    await for_each(rig.client, (f"/old{path}" for path in PATHS))
    await asyncio.sleep(1.5)
    await rig.api("purge", {"select": "all"})
    await asyncio.sleep(1.5)
    await for_each(rig.client, PATHS)
    await rig.end()


async def run(rig: Rig, rounds: int) -> None:
    dice, sound = random.Random(rig.seed), rig.data.with_name("sound")
    await populate(rig)
    rig.data.rename(sound)
    names = sorted(
        file.relative_to(sound) for file in sound.rglob("*") if file.is_file()
    )
    tally: Counter[str] = Counter()
    harms = ["delete"] + ["flip", "cut", "zero"] * rounds
    cases = [(name, how, False) for name in names for how in harms]
    cases += [
        (name, how, True) for name in names for how in harms[:4] if len(name.parts) > 1
    ]
    for name, how, while_running in cases:
        shutil.rmtree(rig.data, ignore_errors=True)
        shutil.copytree(sound, rig.data)
        if while_running:
            await rig.start(*SETTINGS)
        harm(rig.data / name, how, dice)
        tally["cases"] += 1
        if name.name.startswith("ca"):
            await authority_is_kept(rig, rig.data / name)
            continue
        if name.name == "format-version" and reads_as_newer(rig.data / name):
            await rig.spawn(*SETTINGS)
            await asyncio.wait([rig.logging], timeout=30)
            await rig.discard()
            require("newer pannier" in rig.log, "a newer format was not refused")
            tally["refused as newer"] += 1
            continue
        if while_running:
            await rig.stored(PATHS)
            await rig.end()
        await rig.start(*SETTINGS)
        lost = len(PATHS) - len(await rig.stored(PATHS))
        most = may_cost(name, how, (sound / name).stat().st_size)
        require(
            lost <= most, f"{how} of {name} cost {lost} entries, not {most} at most"
        )
        await for_each(rig.client, PATHS)
        require(
            len(await rig.stored(PATHS)) == len(PATHS), f"{how} of {name} did not heal"
        )
        await rig.end()
        require("panicked" not in rig.log, f"{how} of {name} caused a panic")
        tally["entries lost"] += lost
        tally["indexes set aside"] += "setting it aside" in rig.log
    print(f"{len(names)} files: {dict(tally)}")


async def authority_is_kept(rig: Rig, file: Path) -> None:
    """Devices trust the CA, so a damaged one is left for its owner, whether or not pannier starts."""
    if file.exists():
        before = file.read_bytes()
        await rig.spawn(*SETTINGS)
        while (
            not rig.logging.done() and (await rig.admin("GET /healthz")).status != 200
        ):
            await asyncio.sleep(0.02)
        await rig.discard()
        require(file.read_bytes() == before, f"a damaged {file.name} was replaced")
