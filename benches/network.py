#!/usr/bin/env python3
"""Disturb the way to a real nginx in the middle of a load, over HTTP/1.1 and HTTP/2.

  move     The proxy's machine changes networks twice: once its old address is taken away,
           and once it stays but leads nowhere. Every request must succeed within 20 s of
           the move, but for a download that was under way, and no body may be wrong.
  reload   `nginx -s reload` runs every second under h2load. No request may fail.

All of it happens in network namespaces of its own, which reach nothing else.
Needs unshare, nsenter, ip, openssl, nginx and h2load.
"""

import argparse
import contextlib
import http.client
import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from servers import (
    SIZES,
    connection,
    free_port,
    metric,
    nginx_command,
    pannier_command,
    running,
)

#: Addresses for documentation (RFC 5737). Each link is a /30: the backend's side, then ours.
BACKEND = "203.0.113.1"
LINKS = [(f"192.0.2.{n + 1}", f"192.0.2.{n + 2}") for n in (0, 4, 8)]
ORIGINS = {"HTTP/1.1": f"http://{BACKEND}", "HTTP/2": f"https://{BACKEND}"}
RECOVERY_SECONDS = 20
UNSHARED = "NETWORK_BENCH_UNSHARED"
SITE = """server {{ listen 80; listen 443 ssl http2; root {d};
  ssl_certificate {d}/cert.pem; ssl_certificate_key {d}/key.pem;
  keepalive_requests 100;
  add_header Cache-Control $arg_cache; add_header Protocol $server_protocol;
  location = /slow {{ alias {d}/1m; limit_rate 300k; }}
  location = /write {{ return 200 ok; }} }}"""


def run(command: str, cwd: Path | None = None) -> str:
    return subprocess.check_output(
        command.split(), cwd=cwd, text=True, stderr=subprocess.STDOUT
    )


@dataclass
class Backend:
    home: Path
    #: The start of a command that runs in the backend's namespace.
    inside: str
    nginx: list[str]


@contextlib.contextmanager
def backend(home: Path) -> Iterator[Backend]:
    """Starts nginx in a second namespace, with a veth pair to it for each of LINKS."""
    for name, size in SIZES.items():
        (home / name).write_bytes(os.urandom(size))
    run(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        f" -subj /CN=backend -addext subjectAltName=IP:{BACKEND} -keyout key.pem -out cert.pem",
        home,
    )
    # The namespace lasts until this process's input is closed.
    with subprocess.Popen(
        ["unshare", "--net", "sh", "-c", "echo; exec cat"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as holder:
        assert holder.stdout and holder.stdout.readline()
        inside = f"nsenter --net --target {holder.pid}"
        run("ip link set lo up")
        run(f"{inside} ip link set lo up")
        run(f"{inside} ip address add {BACKEND}/32 dev lo")
        for n, (theirs, ours) in enumerate(LINKS):
            run(f"ip link add link{n} type veth peer name link{n} netns {holder.pid}")
            for side, address in (("", ours), (inside, theirs)):
                run(f"{side} ip address add {address}/30 dev link{n}")
                run(f"{side} ip link set link{n} up")
        run(f"ip route add default via {LINKS[0][0]}")
        nginx = [*nginx_command(home, 1, SITE.format(d=home)), "-g", "user root;"]
        with running([*inside.split(), *nginx], 80, home, host=BACKEND):
            yield Backend(home, inside, nginx)


@contextlib.contextmanager
def proxy(binary: Path, site: Backend, *flags: str) -> Iterator[tuple[int, int]]:
    """Starts pannier, and gives its port and its admin port."""
    home, port, admin = Path(tempfile.mkdtemp(dir=site.home)), free_port(), free_port()
    trust = f"--set=tls.extra_roots={site.home}/cert.pem"
    with running(
        [*pannier_command(binary, home, port, admin), trust, *flags], port, home
    ):
        yield port, admin


@dataclass
class Result:
    protocol: str
    started: float
    ended: float
    #: "ok", "wrong", "cut" within its body, or why there was no answer.
    outcome: str


def fetch(port: int, site: Backend, protocol: str, file: str, query: str) -> Result:
    expected = (site.home / file.replace("slow", "1m")).read_bytes()
    started = time.monotonic()
    try:
        with connection(port) as c:
            c.request("GET", f"{ORIGINS[protocol]}/{file}?{query}")
            response = c.getresponse()
            body = response.read()
        if response.status != 200:
            outcome = f"{response.status} {body.decode(errors='replace').strip()}"
        else:
            spoken = response.getheader("Protocol", "").startswith(protocol)
            outcome = "ok" if spoken and body == expected else "wrong"
    except http.client.IncompleteRead as cut:
        outcome = "cut" if expected.startswith(cut.partial) else "wrong"
    except (OSError, http.client.HTTPException) as error:
        outcome = repr(error)
    return Result(protocol, started, time.monotonic(), outcome)


def judge(title: str, results: list[Result], moved: float) -> bool:
    """A request that began before the move may have its body cut; any other must succeed."""
    failed = [
        r
        for r in results
        if r.outcome != "ok" and not (r.outcome == "cut" and r.started < moved)
    ]
    held_up = [r.ended - moved for r in results if r.ended - r.started > 1]
    new = [r.ended - moved for r in results if r.started > moved and r.outcome == "ok"]
    first, last = min(new, default=float("inf")), max(held_up, default=0)
    cut = sum(r.outcome == "cut" for r in results)
    print(
        f"{title}: {len(results)} requests, {len(failed)} failed or wrong, {cut} downloads"
        f" cut; first new answer after {first:.1f} s, last delayed one after {last:.1f} s"
    )
    for outcome in {r.outcome for r in failed}:
        print(f"  {outcome}")
    return not failed and max(first, last) <= RECOVERY_SECONDS


def move(binary: Path, site: Backend) -> bool:
    moves = {
        "address gone": "ip address flush dev link0",
        "path silent": f"{site.inside} ip route add blackhole {LINKS[1][1]}/32",
    }
    numbers, passed = itertools.count(), True
    with proxy(binary, site) as (port, _), ThreadPoolExecutor(400) as pool:

        def start(file: str, cache: str) -> list[Future[Result]]:
            query = f"cache={cache}&n={next(numbers)}"
            return [pool.submit(fetch, port, site, p, file, query) for p in ORIGINS]

        def load(seconds: float) -> list[Future[Result]]:
            """Requests start at a steady rate, however long the earlier ones take."""
            started, end = [], time.monotonic() + seconds
            kinds = itertools.product(["1k", "100k"], ["no-store", "max-age=600"])
            for file, cache in itertools.cycle(kinds):
                if time.monotonic() > end:
                    break
                started += start(file, cache)
                time.sleep(0.5)
            return started

        for n, (title, command) in enumerate(moves.items(), 1):
            # Enough idle connections that some are still unused when the loss is found.
            for filler in [f for _ in range(40) for f in start("slow", "no-store")]:
                filler.result()
            cut_query = f"cache=max-age=600&cut={n}"
            futures = [
                pool.submit(fetch, port, site, p, "slow", cut_query) for p in ORIGINS
            ]
            futures += start("slow", "no-store") + load(1)
            run(command)
            run(f"ip route replace default via {LINKS[n][0]}")
            moved = time.monotonic()
            futures += load(RECOVERY_SECONDS + 1)
            results = [future.result() for future in futures]
            for protocol in ORIGINS:
                ours = [r for r in results if r.protocol == protocol]
                passed &= judge(f"{title}, {protocol}", ours, moved)
            for again in [
                pool.submit(fetch, port, site, p, "slow", cut_query) for p in ORIGINS
            ]:
                if (outcome := again.result().outcome) != "ok":
                    print(f"  the download that was cut, asked for again: {outcome}")
                    passed = False
    return passed


def reload(binary: Path, site: Backend, seconds: int) -> bool:
    """HTTP/1.1 cannot say that a POST was not processed, so there only GET is tried."""
    passed = True
    for protocol, method in (
        ("HTTP/1.1", "GET"),
        ("HTTP/2", "GET"),
        ("HTTP/2", "POST"),
    ):
        with proxy(binary, site, f"--backend={ORIGINS[protocol]}") as (port, admin):
            url = f"http://127.0.0.1:{port}/"
            what = f"{url}1k?cache=no-store" if method == "GET" else f"-d 1k {url}write"
            with ThreadPoolExecutor(1) as pool:
                load = pool.submit(
                    run, f"h2load --h1 -c32 -D{seconds} {what}", site.home
                )
                while not load.done():
                    time.sleep(1)
                    subprocess.run(
                        [*site.nginx, "-s", "reload"], check=True, capture_output=True
                    )
            counts = re.findall(r"(\d+) succeeded, (\d+) failed", load.result())[0]
            succeeded, failed = map(int, counts)
            retries = metric(admin, "pannier_upstream_retries_total")
            print(
                f"reload, {protocol} {method}: {succeeded:,} succeeded, {failed} failed,"
                f" {retries:.0f} sent again"
            )
            passed &= succeeded > 0 and failed == 0
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("trouble", choices=["move", "reload"])
    parser.add_argument("--pannier", metavar="BINARY", type=Path, required=True)
    parser.add_argument("--seconds", type=int, default=10, help="of each reload run")
    args = parser.parse_args()
    if not os.environ.get(UNSHARED):
        os.environ[UNSHARED] = "1"
        os.execvp("unshare", ["unshare", "-rn", sys.executable, "-B", *sys.argv])
    if run("ip -oneline address"):
        raise SystemExit(f"this is not a new network namespace; unset {UNSHARED}")
    with tempfile.TemporaryDirectory() as top, backend(Path(top)) as site:
        if args.trouble == "move":
            passed = move(args.pannier, site)
        else:
            passed = reload(args.pannier, site, args.seconds)
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
