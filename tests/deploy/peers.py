"""A name server and a web server on loopback, for a container to talk to."""

import socket
import socketserver
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from harness import PATIENCE, run

DOMAIN = "svc.cluster.test"
BODY = bytes(range(256)) * 1024


@contextmanager
def serving(server: socketserver.BaseServer) -> Iterator[None]:
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    with server:
        try:
            yield
        finally:
            server.shutdown()


class Names(socketserver.DatagramRequestHandler):
    """Gives 127.0.0.1 for every name under DOMAIN, and knows no other (RFC 1035, 4.1)."""

    def handle(self) -> None:
        query = self.rfile.read()
        end = query.index(0, 12)
        labels = (bytes([len(label)]) + label.encode() for label in DOMAIN.split("."))
        known = query[12:end].endswith(b"".join(labels))
        answered = known and query[end + 1 : end + 3] == b"\0\1"
        head = bytes([0x85, 0x80 if known else 0x83, 0, 1, 0, answered, 0, 0, 0, 0])
        record = b"\xc0\x0c\0\1\0\1\0\0\0\0\0\4" + socket.inet_aton("127.0.0.1")
        self.wfile.write(query[:2] + head + query[12 : end + 5] + record * answered)


class Site(ThreadingHTTPServer):
    """Serves BODY at every path. Under /held/ it stops half way, until `release` is set."""

    request_queue_size = 128

    def __init__(self, port: int, identity: Path | None = None) -> None:
        super().__init__(("127.0.0.1", port), Page)
        self.paths: list[str] = []
        self.release = threading.Event()
        if identity:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(identity)
            self.socket = context.wrap_socket(self.socket, server_side=True)


class Page(BaseHTTPRequestHandler):
    server: Site

    def do_GET(self) -> None:
        self.server.paths.append(self.path)
        self.send_response(200)
        self.send_header("Cache-Control", "max-age=3600")
        self.send_header("Content-Length", str(len(BODY)))
        self.end_headers()
        self.wfile.write(BODY[: len(BODY) // 2])
        if self.path.startswith("/held/"):
            self.server.release.wait(PATIENCE)
        self.wfile.write(BODY[len(BODY) // 2 :])

    def log_message(self, format: str, *args: object) -> None:
        """Keeps the scenarios' output to their results."""


def certify(directory: Path, host: str) -> tuple[Path, Path]:
    """Makes a CA; returns its certificate, and a key with its certificate for `host`."""
    ca, key, identity = (directory / name for name in ("ca", "key", "identity"))
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes"]
    run(*make, "-subj", f"/CN={directory.name}", "-keyout", key, "-out", ca)
    leaf = run(
        *make,
        *("-subj", f"/CN={host}", "-keyout", "-", "-CA", ca, "-CAkey", key),
        *("-addext", f"subjectAltName=DNS:{host}"),
        *("-addext", "basicConstraints=CA:FALSE"),
    )
    identity.write_text(leaf)
    return ca, identity
