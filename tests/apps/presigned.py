"""Uploads, downloads and deletes objects on moto through the proxy, by URLs that boto3 presigns.

A write's URL has another signature than a download's, yet every download must give the last upload.
"""

import sys
from pathlib import Path

import boto3  # type: ignore[import-not-found, import-untyped, unused-ignore]
from botocore.config import Config  # type: ignore[import-not-found, import-untyped, unused-ignore]
from harness import Proxy, ask, free_port, main, require, server

KEYS = ["report.pdf", "report.pdf.bak", "photos/café 1+1.jpg"]


def scenario(proxy: Proxy, work: Path) -> None:
    port, log = free_port(), work / "moto.log"
    moto = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    with server(port, "/", log, *moto):
        # It only signs, and sends nothing itself.
        s3 = boto3.client(
            "s3",
            endpoint_url=f"http://127.0.0.1:{port}",
            region_name="us-east-1",
            aws_access_key_id="testing",
            aws_secret_access_key="testing",
            config=Config(signature_version="s3v4", defaults_mode="legacy"),
        )

        def sign(operation: str, expires: int = 3600, **params: str) -> str:
            return str(
                s3.generate_presigned_url(
                    operation, {"Bucket": "files", **params}, expires
                )
            )

        def write(method: str, url: str, body: bytes | None = None) -> None:
            status, _ = ask(proxy.port, method, url, body)
            require(status in (200, 204), f"a {method} was answered with {status}")

        # An app keeps one link, and also asks for new ones.
        links = {key: sign("get_object", Key=key) for key in KEYS}
        stored: dict[str, bytes] = {}

        def check(step: str, edition: int) -> None:
            for key in KEYS:
                for url in (links[key], sign("get_object", 600 + edition, Key=key)):
                    status, body = ask(proxy.port, "GET", url)
                    right = (
                        (status, body) == (200, stored[key])
                        if key in stored
                        else status == 404
                    )
                    require(
                        right,
                        f"after {step}, {key} is {status} {body[:40]!r}, not {stored.get(key)!r}",
                    )

        write("PUT", sign("create_bucket"))
        for edition in range(2):
            for key in KEYS:
                stored[key] = f"edition {edition} of {key}".encode()
                write("PUT", sign("put_object", Key=key), stored[key])
                check(f"uploading {key}", edition)

        if proxy.rule == "lifetime":
            before = log.read_text().count("GET /files/")
            check("no change", 2)
            after = log.read_text().count("GET /files/")
            require(0 < before == after, "unchanged objects were downloaded again")

        for key in KEYS:
            del stored[key]
            write("DELETE", sign("delete_object", Key=key))
            check(f"deleting {key}", 3)


if __name__ == "__main__":
    main(__doc__, scenario)
