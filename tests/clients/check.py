"""Drives curl, urllib, Node, Java and Chromium through the pannier binary that is named."""

import base64
import hashlib
import os
import ssl
import sys
import tempfile
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from servers import (
    ASSETS,
    NGINX,
    free_ports,
    run,
    server,
    write_certificates,
    write_site,
)

HERE = Path(__file__).parent
OKHTTP = "/usr/share/java/okhttp.jar:/usr/share/java/okio.jar"
NODE_TRUST = """
const { hostname, port } = new URL(process.env.https_proxy), target = new URL(process.argv[1]);
http.request({ hostname, port, method: "CONNECT", path: target.host }).end().on("connect", (_, socket) => {
  const secure = tls.connect({ socket, servername: target.hostname }, () => {
    console.log(secure.getPeerCertificate().issuer.CN);
    secure.destroy();
  });
});
"""


class Reply(NamedTuple):
    version: str
    status: str
    cache_status: str
    body: str


@dataclass
class Proxy:
    port: int
    ca: Path
    work: Path


def curl(proxy: Proxy, url: str, *options: object) -> Reply:
    shown = "\n%{http_version}\n%{response_code}\n%header{cache-status}"
    through = ["-x", f"127.0.0.1:{proxy.port}", "--cacert", proxy.ca]
    output = run("curl", "-sS", *through, "-w", shown, *options, url)
    body, version, status, cache_status = output.rsplit("\n", 3)
    return Reply(version, status, cache_status, body)


def python(proxy: Proxy, url: str) -> Reply:
    context = ssl.create_default_context(cafile=proxy.ca)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    through = dict.fromkeys(["http", "https"], f"http://127.0.0.1:{proxy.port}")
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler(through),
        urllib.request.HTTPSHandler(context=context),
    )
    with opener.open(url, timeout=30) as reply:
        body = reply.read().decode()
        return Reply("1.1", str(reply.status), reply.headers["Cache-Status"], body)


def node(proxy: Proxy, url: str) -> Reply:
    return Reply(
        *run("node", HERE / "fetch.mjs", proxy.port, proxy.ca, url).splitlines()
    )


def java(library: str) -> Callable[[Proxy, str], Reply]:
    def fetch(proxy: Proxy, url: str) -> Reply:
        quick = ["-XX:TieredStopAtLevel=1", "-cp", f"{proxy.work}:{OKHTTP}"]
        return Reply(
            *run(
                "java", *quick, "Fetch", library, proxy.port, proxy.ca, url
            ).splitlines()
        )

    return fetch


# Each client, and the version of HTTP that it should reach over TLS.
CLIENTS: dict[str, tuple[Callable[[Proxy, str], Reply], str]] = {
    "curl": (curl, "2"),
    "urllib": (python, "1.1"),
    "node": (node, "2"),
    "HttpClient": (java("HttpClient"), "2"),
    "OkHttp": (java("OkHttp"), "2"),
}


def expect(what: str, holds: bool, seen: object) -> None:
    if not holds:
        raise SystemExit(f"FAILED {what}: {seen}")
    print(f"ok {what}", flush=True)


def fetch_with_each(proxy: Proxy, base: str, when: str, hit: bool) -> None:
    for name, (client, over_tls) in CLIENTS.items():
        reply = client(proxy, f"{base}/{name}.txt")
        version = over_tls if base.startswith("https") else "1.1"
        seen = (reply.version, reply.status, "; hit" in reply.cache_status, reply.body)
        expect(f"{name}, {when}", seen == (version, "200", hit, f"for {name}"), reply)


def run_each(launcher: list[object], base: str) -> None:
    """Under `pannier run`, clients need no option to use the proxy or to trust its CA."""
    url = f"{base}/curl.txt"
    urllib = f"import urllib.request as r; print(r.urlopen('{url}').headers)"
    for name, command in [
        ("curl", ["curl", "-sSi", url]),
        ("urllib", [sys.executable, "-c", urllib]),
    ]:
        output = run(*launcher, *command)
        expect(f"{name} under pannier run", "pannier; hit" in output, output)
    # Node before 22.21 ignores the proxy variables, so this script opens the tunnel.
    output = run(*launcher, "node", "-e", NODE_TRUST, url)
    expect("Node trusts the CA under pannier run", "pannier CA" in output, output)


def leaf_of(proxy: Proxy, port: int) -> str:
    through = [
        "-proxy",
        f"127.0.0.1:{proxy.port}",
        "-CAfile",
        proxy.ca,
        "-servername",
        "localhost",
    ]
    shown = run("openssl", "s_client", *through, "-connect", f"localhost:{port}")
    return run("openssl", "x509", stdin=shown)


def key_hash(certificate: str) -> str:
    public_key = run("openssl", "x509", "-pubkey", "-noout", stdin=certificate)
    der = base64.b64decode("".join(public_key.splitlines()[1:-1]))
    return base64.b64encode(hashlib.sha256(der).digest()).decode()


def browse(proxy: Proxy, base: str, when: str, trusted_key: str) -> None:
    """Loads the page with an empty profile. Chromium's own requests bypass the proxy and fail."""
    flags = [
        *(
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
        ),
        *("--disable-background-networking", "--disable-component-update"),
        f"--user-data-dir={tempfile.mkdtemp(dir=proxy.work)}",
        f"--proxy-server=127.0.0.1:{proxy.port}",
        # Later rules win: everything bypasses the proxy, except loopback.
        "--proxy-bypass-list=*;<-loopback>",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--ignore-certificate-errors-spki-list={trusted_key}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]
    page = run("chromium", *flags, "--dump-dom", f"{base}/index.html")
    expect(f"Chromium, {when}", f"<body>{ASSETS} assets loaded" in page, page[-2000:])


def main(pannier: str, work: Path) -> None:
    port, admin, origin, plain, secure, untrusted = free_ports(6)
    write_site(work / "site", list(CLIENTS))
    write_certificates(work)
    (work / "nginx.conf").write_text(
        NGINX.format(plain=plain, secure=secure, untrusted=untrusted)
    )
    run("javac", "-cp", OKHTTP, "-d", work, HERE / "Fetch.java")
    data = ["--data-dir", work / "data"]
    proxy = Proxy(port, work / "ca.pem", work)
    proxy.ca.write_text(run(pannier, "ca", *data))

    serve = [
        pannier,
        "--listen",
        f"127.0.0.1:{port}",
        "--admin-listen",
        f"127.0.0.1:{admin}",
        *data,
    ]
    serve += [
        "--set",
        "tls.intercept=localhost",
        "--set",
        f"tls.extra_roots={work}/root.pem",
    ]
    files = [
        pannier,
        "origin",
        "--root",
        work / "site",
        "--listen",
        f"127.0.0.1:{origin}",
    ]
    files += ["--data-dir", work / "origin"]
    nginx = ["nginx", "-p", work, "-c", "nginx.conf", "-e", "stderr"]
    https = f"https://localhost:{secure}"

    with server(port, work / "proxy.log", *serve):
        leaf = leaf_of(proxy, secure)
        strict = [
            "-x509_strict",
            "-purpose",
            "sslserver",
            "-verify_hostname",
            "localhost",
        ]
        verdict = run("openssl", "verify", *strict, "-CAfile", proxy.ca, stdin=leaf)
        expect("openssl verify -x509_strict", verdict.strip().endswith("OK"), verdict)
        key = key_hash(leaf)

        with server(origin, work / "origin.log", *files):
            fetch_with_each(
                proxy, f"http://localhost:{origin}", "pannier origin, miss", hit=False
            )
            browse(proxy, f"http://localhost:{origin}", "pannier origin", key)

        with server(untrusted, work / "nginx.log", *nginx):
            for name, base in [
                ("nginx", f"http://localhost:{plain}"),
                ("nginx over TLS", https),
            ]:
                fetch_with_each(proxy, base, f"{name}, miss", hit=False)
                fetch_with_each(proxy, base, f"{name}, hit", hit=True)
                browse(proxy, base, name, key)
            fetched = (work / "access.log").read_text().count("HTTP/2.0 ")
            expect(
                "each URL is fetched once, over HTTP/2",
                fetched == len(CLIENTS) + ASSETS + 1,
                fetched,
            )
            reply = curl(proxy, f"https://localhost:{untrusted}/curl.txt")
            is_refused = reply.status == "502" and "tls.extra_roots" in reply.body
            expect("an untrusted backend is an error", is_refused, reply)

        fetch_with_each(proxy, https, "backend stopped", hit=True)
        browse(proxy, https, "backend stopped", key)
        run_each([pannier, "run", *data, "--"], https)
        reply = curl(proxy, f"http://localhost:{plain}/curl.txt", "--proxytunnel")
        expect("curl, plain HTTP inside CONNECT", "; hit" in reply.cache_status, reply)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        main(sys.argv[1], Path(directory))
