"""The loads of the race, which wrk and h2load send from CPU 1."""

import itertools
import re
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass

from servers import SIZES, Seat, connection, free_port, running

MANY = 10_000
CLIENTS = 64
MILLISECONDS = {"us": 0.001, "ms": 1, "s": 1000}
#: What a browser on a phone sends with a fetch from a signed-in page.
BROWSER = {
    "user-agent": "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36"
    " (KHTML, like Gecko) Chrome/126.0.0.0 Mobile Safari/537.36",
    "accept": "application/json, text/plain, */*",
    "accept-encoding": "gzip, deflate, br, zstd",
    "accept-language": "en-GB,en-US;q=0.9,en;q=0.8",
    "sec-ch-ua": '"Not/A)Brand";v="8", "Chromium";v="126", "Google Chrome";v="126"',
    "sec-ch-ua-mobile": "?1",
    "sec-ch-ua-platform": '"Android"',
    "sec-fetch-dest": "empty",
    "sec-fetch-mode": "cors",
    "sec-fetch-site": "same-origin",
    "referer": "https://localhost/inbox/today",
    "priority": "u=1, i",
    "cookie": f"_ga=GA1.1.1234567890.1700000000; theme=dark; session={'s3ss10n' * 24}",
}
#: Numbers the batches of new URLs.
BATCHES = itertools.count()

Sample = dict[str, float]


def url(seat: Seat, path: str) -> str:
    return f"http://127.0.0.1:{seat.origin.port}/{path}"


def stamps_of(seat: Seat, paths: list[str]) -> Iterator[str | None]:
    """The origin stamps each response it makes, so a repeated stamp proves a cache hit."""
    with connection(seat.port) as c:
        for path in paths:
            c.request("GET", url(seat, path))
            response = c.getresponse()
            response.read()
            yield response.getheader("Origin-Serial")


def require_hit(seat: Seat, path: str) -> None:
    for _ in range(20):
        first, second = stamps_of(seat, [path, path])
        if first is not None and first == second:
            return
        time.sleep(0.05)
    raise SystemExit(f"/{path} was never served from the cache")


def share_stored(seat: Seat, misses: Sample) -> float:
    """The share of a turn's new URLs that pannier answers without the origin."""
    numbers, kept = range(2, int(misses["requests"]) - CLIENTS, 97), 0
    with connection(seat.port) as c:
        for n in numbers:
            target = url(seat, f"1k?{misses['batch']:.0f}-{n}")
            c.request("GET", target, headers={"Cache-Control": "only-if-cached"})
            response = c.getresponse()
            kept += len(response.read()) == SIZES["1k"] and response.status == 200
    return kept / max(1, len(numbers))


def generate(seat: Seat, command: list[str]) -> str:
    pinned = ["taskset", "-c", "1", *command]
    # h2load waits for ever if its time is up before it has connected.
    return subprocess.check_output(pinned, cwd=seat.home, text=True, timeout=120)


def wrk(seat: Seat, port: int, script: str, seconds: int, clients: int) -> Sample:
    host = f'wrk.headers["Host"] = "127.0.0.1:{seat.origin.port}"\n'
    (seat.home / "load.lua").write_text(host + script)
    command = f"wrk -t1 -c{clients} -d{seconds}s --latency -s load.lua http://127.0.0.1:{port}"
    out = generate(seat, command.split())
    sample = {"requests": float(re.findall(r"(\d+) requests in", out)[0])}
    if "Non-2xx" in out or not sample["requests"]:
        raise SystemExit(f"error responses, or none\n{out}")
    for percentile in (50, 99):
        value, unit = re.findall(rf"{percentile}%\s+([\d.]+)(\w+)\s*\n", out)[0]
        sample[f"p{percentile}_ms"] = float(value) * MILLISECONDS[unit]
    return sample


def new_urls(prefix: str) -> str:
    return f'n = 0\nrequest = function() n = n + 1\nreturn wrk.format("GET", "{prefix}" .. n) end\n'


def latencies(seat: Seat) -> Sample:
    """What one client waits for a hit, and what the proxy adds to a miss."""
    require_hit(seat, "1k")
    hit = wrk(seat, seat.port, f'wrk.path = "{url(seat, "1k")}"\n', 1, 1)
    miss = wrk(seat, seat.port, new_urls(url(seat, "1k?alone-")), 1, 1)
    direct = wrk(seat, seat.origin.port, new_urls("/1k?alone-"), 1, 1)
    return {"hit_ms": hit["p50_ms"], "added_ms": miss["p50_ms"] - direct["p50_ms"]}


@dataclass
class Load:
    """Requests for one path over plain HTTP/1.1."""

    path: str
    reaches_origin: bool = False
    #: Each response is stored, which a proxy may finish after it has answered.
    stores: bool = False
    #: For a load over TLS, the one peer that can take it.
    rival: str | None = None

    def prepare(self, seat: Seat, proxy: str) -> None:
        if not self.reaches_origin:
            require_hit(seat, self.path)

    def run(self, seat: Seat, proxy: str, seconds: int) -> Sample:
        script = f'wrk.path = "{url(seat, self.path)}"\n'
        return wrk(seat, seat.port, script, seconds, CLIENTS)


class Many(Load):
    def prepare(self, seat: Seat, proxy: str) -> None:
        list(stamps_of(seat, [f"{self.path}?{n}" for n in range(MANY)]))

    def run(self, seat: Seat, proxy: str, seconds: int) -> Sample:
        target = f'"{url(seat, self.path)}?" .. math.random(0, {MANY - 1})'
        script = f'request = function()\nreturn wrk.format("GET", {target}) end\n'
        return wrk(seat, seat.port, script, seconds, CLIENTS)


class Misses(Load):
    def run(self, seat: Seat, proxy: str, seconds: int) -> Sample:
        batch = next(BATCHES)
        script = new_urls(url(seat, f"{self.path}?{batch}-"))
        return wrk(seat, seat.port, script, seconds, CLIENTS) | {"batch": batch}


@dataclass
class Http2(Load):
    """h2load cannot send CONNECT, so socat does, and it stands before nginx too."""

    rival: str | None = "nginx"
    #: pannier intercepts `localhost`, and tunnels the address.
    host: str = "localhost"
    from_browser: bool = False
    conditional: bool = False
    urls: int = 1

    def prepare(self, seat: Seat, proxy: str) -> None:
        self.h2load(seat, proxy, [f"-n{self.urls + 3}"], "200")
        self.run(seat, proxy, 1)  # Opens the proxy's connections to the origin.

    def run(self, seat: Seat, proxy: str, seconds: int) -> Sample:
        flags = ["-c16", "-m4", f"-D{seconds}"]
        if self.conditional:
            flags.append(f"-Hif-none-match: {seat.origin.etag(self.path)}")
        return self.h2load(seat, proxy, flags, "304" if self.conditional else "200")

    def h2load(self, seat: Seat, proxy: str, flags: list[str], status: str) -> Sample:
        authority, port = f"{self.host}:{seat.origin.tls_port}", free_port()
        onward = f"PROXY:127.0.0.1:{authority},proxyport={seat.port}"
        if proxy == "nginx":
            onward = f"TCP:127.0.0.1:{seat.spare}"
        listen = f"TCP-LISTEN:{port},bind=127.0.0.1,fork,nodelay,backlog=64"
        socat = ["socat", "-b65536", listen, f"{onward},nodelay"]
        command = ["h2load", "-t1", "--log-file=times", *flags]
        if self.from_browser:
            command += [f"-H{name}: {value}" for name, value in BROWSER.items()]
        command.append(f"--connect-to=127.0.0.1:{port}")
        command += [f"https://{authority}/{self.path}?{n}" for n in range(self.urls)]
        with running(socat, port, seat.home, "1"):
            out = generate(seat, command)
        log = seat.home / "times"
        rows = [row.split() for row in log.read_text().splitlines()]
        log.unlink()
        if not rows or any(got != status for _, got, _ in rows):
            raise SystemExit(f"{proxy}: not every /{self.path} got {status}\n{out}")
        times = sorted(int(micros) / 1000 for _, _, micros in rows)
        return {"requests": len(times), "p99_ms": times[len(times) * 99 // 100]}


LOADS = {
    "hit-1k": Load("1k"),
    "hit-100k": Load("100k"),
    "hit-1m": Load("1m"),
    "hit-many": Many("10k"),
    "pass": Load("pass", reaches_origin=True),
    "miss": Misses("1k", reaches_origin=True, stores=True),
    "hit-tls": Http2("1k"),
    "hit-user": Http2("user", from_browser=True),
    "hit-304": Http2("1k", from_browser=True, conditional=True),
    "revalidate": Http2(
        "checked", reaches_origin=True, from_browser=True, conditional=True, urls=200
    ),
    "tunnel": Http2("100k", reaches_origin=True, rival="squid", host="127.0.0.1"),
}
