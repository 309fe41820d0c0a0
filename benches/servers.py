"""Starts pannier and its peers on loopback for the benchmarks, and reads what they use."""

import contextlib
import http.client
import os
import re
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

SIZES = {"1k": 1 << 10, "10k": 10 << 10, "100k": 100 << 10, "1m": 1 << 20}
NGINX_HEAD = """daemon off; worker_processes {workers}; pid {d}/pid; error_log {d}/error.log;
events {{ worker_connections 4096; }}
http {{ access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
  client_body_temp_path {d}/t1; proxy_temp_path {d}/t2; fastcgi_temp_path {d}/t3;
  uwsgi_temp_path {d}/t4; scgi_temp_path {d}/t5; ssl_protocols TLSv1.3;
"""


def free_port() -> int:
    with socket.socket() as s:
        s.bind(("127.0.0.1", 0))
        return int(s.getsockname()[1])


@dataclass
class Origin:
    """The backend: nginx, serving the same files over HTTP and HTTPS."""

    home: Path
    port: int
    tls_port: int

    def certificate(self) -> str:
        return f"ssl_certificate {self.home}/cert.pem; ssl_certificate_key {self.home}/key.pem;"

    def command(self) -> list[str]:
        d = self.home
        for name, size in SIZES.items():
            (d / name).write_bytes(os.urandom(size))
        request = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
            " -subj /CN=localhost -addext subjectAltName=DNS:localhost"
            " -addext basicConstraints=critical,CA:FALSE -keyout key.pem -out cert.pem"
        )
        subprocess.run(request.split(), cwd=d, check=True, capture_output=True)
        return nginx_command(
            d,
            1,
            f"""server {{ listen 127.0.0.1:{self.port}; root {d};
  listen 127.0.0.1:{self.tls_port} ssl http2; {self.certificate()}
  location / {{ add_header Cache-Control max-age=3600; add_header Origin-Serial $request_id; }}
  location = /pass {{ alias {d}/1k; add_header Cache-Control no-store; }}
  location = /user {{ alias {d}/1k; add_header Cache-Control "private, max-age=3600"; }}
  location = /checked {{ alias {d}/1k; add_header Cache-Control "private, no-cache"; }}
  location = /status {{ stub_status; }} }}""",
        )

    def requests(self) -> int:
        """How many requests it has had."""
        with connection(self.port) as c:
            c.request("GET", "/status")
            return int(c.getresponse().read().splitlines()[2].split()[2])

    def etag(self, path: str) -> str:
        with connection(self.port) as c:
            c.request("HEAD", f"/{path}")
            return c.getresponse().headers["ETag"]


@dataclass
class Seat:
    """Where one proxy runs."""

    home: Path
    port: int
    #: pannier's admin port, or the one on which nginx terminates TLS.
    spare: int
    origin: Origin
    cores: int = 1


Entrant = Callable[[Seat], list[str]]


def nginx_command(d: Path, workers: int, body: str) -> list[str]:
    (d / "nginx.conf").write_text(NGINX_HEAD.format(d=d, workers=workers) + body + "}")
    return ["nginx", "-e", f"{d}/error.log", "-c", f"{d}/nginx.conf"]


def nginx(seat: Seat) -> list[str]:
    d, origin = seat.home, seat.origin
    return nginx_command(
        d,
        seat.cores,
        f"""proxy_cache_path {d}/cache levels=1:2 keys_zone=z:64m max_size=256m use_temp_path=off;
  open_file_cache max=1000; upstream o {{ server 127.0.0.1:{origin.port}; keepalive 128; }}
  upstream s {{ server 127.0.0.1:{origin.tls_port}; keepalive 128; keepalive_requests 100000000; }}
  proxy_http_version 1.1; proxy_set_header Connection "";
  server {{ listen 127.0.0.1:{seat.port} reuseport;
    location / {{ proxy_pass http://o; proxy_cache z; }} }}
  server {{ listen 127.0.0.1:{seat.spare} ssl http2; {origin.certificate()}
    proxy_ssl_protocols TLSv1.3;
    location / {{ proxy_pass https://s; proxy_cache z; }}
    location = /checked {{ proxy_pass https://s; }}
    location = /user {{ proxy_pass https://s; proxy_cache z;
      proxy_cache_key $request_uri$cookie_session;
      proxy_ignore_headers Cache-Control; proxy_cache_valid 1h; }} }}""",
    )


def varnish(seat: Seat) -> list[str]:
    return (
        f"varnishd -F -n {seat.home}/work -T none -a 127.0.0.1:{seat.port}"
        f" -b 127.0.0.1:{seat.origin.port} -s malloc,256m"
    ).split()


def squid(seat: Seat) -> list[str]:
    (seat.home / "squid.conf").write_text(f"""http_port 127.0.0.1:{seat.port}
acl origin dst 127.0.0.1
http_access allow localhost origin
http_access deny all
visible_hostname race
cache_mem 256 MB
maximum_object_size_in_memory 4 MB
access_log none
cache_log {seat.home}/cache.log
pid_filename none
pinger_enable off
netdb_filename none
dns_nameservers 127.0.0.1
udp_incoming_address 127.0.0.1
shutdown_lifetime 0 seconds
""")
    return ["squid", "-N", "-f", f"{seat.home}/squid.conf"]


def trafficserver(seat: Seat) -> list[str]:
    d, origin = seat.home, f"http://127.0.0.1:{seat.origin.port}/"
    shutil.copytree("/etc/trafficserver", d / "etc")
    settings = {
        "admin.user_id": "STRING trafficserver",
        "http.server_ports": f"STRING {seat.port}:ip-in=127.0.0.1",
        "exec_thread.autoconfig": "INT 0",
        "exec_thread.limit": f"INT {seat.cores}",
        "log.logging_enabled": "INT 0",
        "http.wait_for_cache": "INT 1",
        "dns.resolv_conf": "STRING NULL",
        "dns.nameservers": "STRING 127.0.0.1",
        "cache.ram_cache.size": "INT 67108864",
        "local_state_dir": f"STRING {d}",
        "log.logfile_dir": f"STRING {d}",
    }
    records = (f"CONFIG proxy.config.{k} {v}\n" for k, v in settings.items())
    (d / "etc/records.config").write_text("".join(records))
    (d / "etc/storage.config").write_text(f"{d} 256M\n")
    (d / "etc/remap.config").write_text(f"map {origin} {origin}\n")
    return ["env", f"PROXY_CONFIG_CONFIG_DIR={d}/etc", "traffic_server"]


PEERS: dict[str, Entrant] = {
    peer.__name__: peer for peer in (nginx, varnish, squid, trafficserver)
}


def pannier_command(binary: Path, home: Path, port: int, admin: int) -> list[str]:
    return [
        str(binary.resolve()),
        "serve",
        f"--listen=127.0.0.1:{port}",
        f"--admin-listen=127.0.0.1:{admin}",
        f"--data-dir={home}/data",
    ]


@contextlib.contextmanager
def running(
    command: list[str], port: int, home: Path, cpus: str = "", host: str = "127.0.0.1"
) -> Iterator[int]:
    """Runs a server until the block ends, and gives its process id once it listens."""
    pinned = ["taskset", "-c", cpus] if cpus else []
    log = home / f"{port}.log"
    with log.open("wb") as out:
        child = subprocess.Popen(
            pinned + command, cwd=home, stdout=out, stderr=out, start_new_session=True
        )
    try:
        for _ in range(1200):
            with (
                contextlib.suppress(OSError),
                socket.create_connection((host, port), 1),
            ):
                break
            time.sleep(0.05)
        else:
            raise SystemExit(f"{command[0]} did not start: {log.read_text()[-400:]}")
        yield child.pid
    finally:
        for pid in family(child.pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        child.wait()


def family(pid: int) -> list[int]:
    children: list[int] = []
    # A process may end while it is being listed.
    with contextlib.suppress(OSError):
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            children += map(int, listing.read_text().split())
    return [pid] + [p for child in children for p in family(child)]


def cpu_seconds(pid: int) -> float:
    """From Linux's CPU clock of each process, since /proc counts only in steps of 10 ms."""
    return sum(time.clock_gettime(~p << 3 | 2) for p in family(pid))


def memory_mb(pid: int) -> float:
    rollups = (Path(f"/proc/{p}/smaps_rollup").read_text() for p in family(pid))
    return sum(int(re.findall(r"Pss:\s+(\d+)", text)[0]) for text in rollups) / 1024


def connection(port: int) -> contextlib.closing[http.client.HTTPConnection]:
    return contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60))


def metric(admin: int, prefix: str) -> float:
    """The sum of pannier's series whose lines start with `prefix`."""
    with connection(admin) as c:
        c.request("GET", "/metrics")
        lines = c.getresponse().read().decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(prefix))
