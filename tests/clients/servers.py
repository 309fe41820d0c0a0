"""The servers that the clients talk to, all on loopback: nginx, `pannier origin` and the proxy."""

import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ASSETS = 50

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{}}
http {{
    types {{ text/html html; text/javascript js; text/plain txt; }}
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    log_format brief '$server_protocol $request_uri';
    access_log access.log brief;
    root site; expires 1h;
    server {{ listen 127.0.0.1:{plain}; }}
    server {{
        listen 127.0.0.1:{secure} ssl http2;
        ssl_certificate trusted.pem; ssl_certificate_key trusted.key;
    }}
    server {{
        listen 127.0.0.1:{untrusted} ssl;
        ssl_certificate untrusted.pem; ssl_certificate_key untrusted.key;
    }}
}}
"""


def run(*command: object, stdin: str = "") -> str:
    """The output of a command that must succeed."""
    words = [str(word) for word in command]
    done = subprocess.run(
        words, input=stdin, capture_output=True, text=True, timeout=90, check=False
    )
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def free_ports(count: int) -> list[int]:
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [held.getsockname()[1] for held in sockets]
    for held in sockets:
        held.close()
    return ports


@contextmanager
def server(port: int, log: Path, *command: object) -> Iterator[None]:
    """Runs a command for the length of the block, which starts once it listens on `port`."""
    with log.open("w") as output:
        process = subprocess.Popen(
            [str(word) for word in command], stdout=output, stderr=output
        )
    try:
        deadline = time.monotonic() + 20
        while not listens(port):
            if process.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.05)
        yield
    finally:
        process.terminate()
        process.wait()


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def write_site(site: Path, names: list[str]) -> None:
    """A text file for each name, and a page that counts its assets as they run."""
    site.mkdir()
    for name in names:
        (site / f"{name}.txt").write_text(f"for {name}")
    for number in range(ASSETS):
        (site / f"{number}.js").write_text("loaded += 1;")
    scripts = "".join(
        f'<script src="{number}.js"></script>' for number in range(ASSETS)
    )
    (site / "index.html").write_text(
        '<!doctype html><link rel="icon" href="data:,"><body><script>let loaded = 0;</script>'
        f"{scripts}<script>document.body.textContent = `${{loaded}} assets loaded`;</script>"
    )


def write_certificates(work: Path) -> None:
    """Two certificates for localhost: `trusted`, signed by `root`, and self-signed `untrusted`."""

    def make(name: str, *options: object) -> None:
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        files = ["-keyout", work / f"{name}.key", "-out", work / f"{name}.pem"]
        run("openssl", "req", "-x509", "-subj", f"/CN={name}", *key, *files, *options)

    leaf = [
        "-addext",
        "subjectAltName=DNS:localhost",
        "-addext",
        "basicConstraints=CA:FALSE",
    ]
    make("root")
    make("trusted", *leaf, "-CA", work / "root.pem", "-CAkey", work / "root.key")
    make("untrusted", *leaf)
