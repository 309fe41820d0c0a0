"""A Windows binary under Wine, an aarch64 one under qemu-user, or a native one: the same scenarios."""

import http.client
import json
import os
import random
import ssl
import subprocess
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from harness import (
    ADMIN,
    BACKEND,
    PANNIER,
    PATIENCE,
    PROXY,
    REPO,
    Process,
    Scenarios,
    Word,
    await_ok,
    eventually,
    get,
    is_open,
    run,
)

PLAIN, SECURE = 8081, 8443
IS_WINDOWS = PANNIER.suffix == ".exe"
IS_ARM = PANNIER.read_bytes()[18:20] == b"\xb7\x00"  # ELF's e_machine
# A body inside its record, and one in a file of its own.
SMALL, LARGE = (f"http://127.0.0.1:{PLAIN}/{size}" for size in (1000, 3_000_000))
fetched = Counter[str]()


def body_of(url: str) -> bytes:
    path = "/" + url.rsplit("/", 1)[1]
    return random.Random(path).randbytes(int(path[1:]))


class Backend(BaseHTTPRequestHandler):
    """Answers /N with N bytes that may be stored for an hour."""

    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        fetched[self.path] += 1
        body = body_of(self.path)
        self.send_response(200)
        self.send_header("Cache-Control", "max-age=3600")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


def native(path: Path) -> str:
    """The path as the binary's own system spells it."""
    return "Z:" + str(path).replace("/", "\\") if IS_WINDOWS else str(path)


def begin(port: int, target: str) -> http.client.HTTPResponse:
    """A response whose body has not been read."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
    connection.request("GET", target, headers={"Connection": "close"})
    return connection.getresponse()


def send(method: str, path: str, body: bytes = b"") -> int:
    connection = http.client.HTTPConnection("127.0.0.1", BACKEND, timeout=PATIENCE)
    connection.request(method, path, body)
    with connection.getresponse() as response:
        status = response.status
    connection.close()
    return status


class Platform(Scenarios):
    pannier: list[Word]
    certificate: Path

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        emulator = cls.wine() if IS_WINDOWS else ["qemu-aarch64"] if IS_ARM else []
        cls.pannier = [*emulator, PANNIER]
        cls.certificate, key = cls.scratch / "backend.pem", cls.scratch / "backend.key"
        run(
            *("openssl", "req", "-x509", "-nodes", "-newkey", "rsa:2048"),
            *("-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"),
            *("-keyout", key, "-out", cls.certificate),
        )
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(cls.certificate, key)
        for port in (PLAIN, SECURE):
            server = ThreadingHTTPServer(("127.0.0.1", port), Backend)
            if port == SECURE:
                server.socket = tls.wrap_socket(server.socket, server_side=True)
            threading.Thread(target=server.serve_forever, daemon=True).start()
            cls.addClassCleanup(server.server_close)
            cls.addClassCleanup(server.shutdown)

    @classmethod
    def wine(cls) -> list[str]:
        prefix = cls.directory()
        # Without the overrides, Wine offers to download .NET and a browser engine.
        env = ["env", f"WINEPREFIX={prefix}", "WINEDLLOVERRIDES=mscoree,mshtml="]
        env += ["WINEDEBUG=-all", "LC_ALL=C.UTF-8"]
        # A server that stays saves each command the start of Wine's services.
        cls.spawn(*env, "wineserver", "--persistent").child.wait()
        cls.addClassCleanup(run, *env, "wineserver", "--wait")
        cls.addClassCleanup(run, *env, "wineserver", "--kill")
        cls.spawn(*env, "wine", "wineboot", "--init").child.wait()
        library = prefix / "drive_c/windows/system32/bcryptprimitives.dll"
        if not library.exists():
            source = REPO / "tests/deploy/process_prng.c"
            run("x86_64-w64-mingw32-gcc", "-shared", "-o", library, source)
        return [*env, "wine"]

    def setUp(self) -> None:
        self.data = self.directory() / "däta dir"
        fetched.clear()

    def launch(self, port: int, *words: Word) -> Process:
        process = self.spawn(*self.pannier, *words)
        self.addCleanup(self.kill, process, port)
        process.await_port(port)
        return process

    def kill(self, process: Process, port: int) -> None:
        if process.child.poll() is None:
            process.child.kill()
            process.child.wait()
            eventually("the port closes", lambda: not is_open(port))
        self.assertNotRegex(process.stderr.read_text(), "WARN|panicked")

    def start(self, *flags: str) -> Process:
        process = self.launch(ADMIN, "--data-dir", native(self.data), *flags)
        await_ok(ADMIN, "/readyz")
        return process

    def command(self, name: str, *words: str) -> subprocess.CompletedProcess[str]:
        line = [*self.pannier, name, "--data-dir", native(self.data), *words]
        return subprocess.run(line, capture_output=True, text=True, check=False)

    def says(self, name: str, *words: str) -> str:
        done = self.command(name, *words)
        self.assertEqual(done.returncode, 0, done.stderr)
        return done.stdout

    def assert_served(self, *urls: str, hit: bool) -> None:
        for url in urls:
            answer = get(PROXY, url)
            self.assertEqual((answer.status, answer.is_hit), (200, hit), url)
            self.assertTrue(answer.body == body_of(url), url)

    def start_origin(self, *flags: str) -> Path:
        root = self.file("secret.txt", "outside the root").parent / "root"
        (root / "sub").mkdir(parents=True)
        (root / "sub/Page.txt").write_text("page")
        data = native(self.data / "origin")
        self.launch(
            BACKEND, "origin", "--root", native(root), "--data-dir", data, *flags
        )
        return root

    def test_a_miss_is_stored_and_the_next_request_hits(self) -> None:
        self.start()
        self.assert_served(SMALL, LARGE, hit=False)
        self.assert_served(SMALL, LARGE, hit=True)
        self.assertEqual(list(fetched.values()), [1, 1])
        self.assertEqual(len(json.loads(self.says("ls", "--json"))), 2)

    def test_entries_and_pins_outlive_a_restart(self) -> None:
        daemon = self.start()
        self.assert_served(SMALL, LARGE, hit=False)
        self.says("pin", SMALL)
        for _ in range(2):
            self.says("stop")
            self.assertEqual(daemon.child.wait(PATIENCE), 0)
            daemon = self.start()
            self.assert_served(SMALL, LARGE, hit=True)
            self.assertIn("pinned", self.says("ls", SMALL))

    def test_a_kill_loses_no_entry_and_brings_no_purged_one_back(self) -> None:
        daemon = self.start()
        purged = f"http://127.0.0.1:{PLAIN}/2000"
        self.assert_served(SMALL, LARGE, purged, hit=False)
        self.assert_served(SMALL, LARGE, purged, hit=True)
        # A purge returns once the store has written what came before it.
        self.says("purge", purged)
        self.kill(daemon, ADMIN)
        self.start()
        self.assert_served(SMALL, LARGE, hit=True)
        self.assert_served(purged, hit=False)

    def test_a_body_that_is_purged_while_it_is_read_arrives_and_is_deleted(
        self,
    ) -> None:
        self.start("--set", "cache.memory=1MB")
        url = f"http://127.0.0.1:{PLAIN}/40000000"
        self.assert_served(url, hit=False)
        with begin(PROXY, url) as reading:
            self.says("purge", url)
            self.assertTrue(reading.read() == body_of(url))
        eventually(
            "its file is gone", lambda: not any((self.data / "bodies").iterdir())
        )

    def test_https_is_intercepted_and_cached(self) -> None:
        roots = f"tls.extra_roots={native(self.certificate)}"
        self.start("--set", "tls.intercept=localhost", "--set", roots)
        ca = self.file("ca.pem", self.says("ca"))
        url = f"https://localhost:{SECURE}/200000"
        curl = ["curl", "-sS", "--noproxy", "", "-x", f"127.0.0.1:{PROXY}", url]
        for version, result in (("--http2", "; stored"), ("--http1.1", "; hit")):
            shown = ("-o", "body", "-w", "%header{cache-status}")
            self.assertIn(result, run(*curl, version, "--cacert", ca, *shown))
            self.assertTrue(Path("body").read_bytes() == body_of(url))

    def test_reload_reads_the_rules_and_reopens_a_rotated_log(self) -> None:
        settings = self.file("pannier.toml", "log.access = 'access.log'\r\n")
        log = settings.with_name("access.log")
        self.start("--config", native(settings))
        log.rename(log.with_suffix(".1"))
        settings.write_text("log.access = 'access.log'\r\nrules = [{name = 'new'}]\r\n")
        self.says("reload")
        self.assertIn("new", self.says("status", SMALL))
        self.assert_served(SMALL, hit=False)
        eventually("the request is logged", lambda: SMALL in log.read_text())

    def test_the_data_directory_is_private_and_has_one_daemon(self) -> None:
        self.start()
        # Wine makes a mode of the access list, with the user's rights for the group too.
        mode = 0o770 if IS_WINDOWS else 0o700
        self.assertEqual(self.data.stat().st_mode & 0o777 | mode, mode)
        second = self.command("serve", "--listen=0", "--admin-listen=0")
        self.assertIn("in use by another pannier", second.stderr)

    def test_run_finds_a_script_and_returns_its_status(self) -> None:
        self.start()
        if IS_WINDOWS:
            script = self.file("tool.cmd", "@echo %http_proxy%\r\n@exit 7\r\n")
        else:
            script = self.file("tool", "#!/bin/sh\necho $http_proxy\nexit 7\n")
            os.chmod(script, 0o755)
        done = self.command("run", "--", native(script.with_suffix("")))
        seen = (done.returncode, done.stdout.strip())
        self.assertEqual(seen, (7, f"http://127.0.0.1:{PROXY}"), done.stderr)

    def test_the_origin_serves_its_root_through_the_proxy(self) -> None:
        self.start_origin()
        self.start()
        url = f"http://127.0.0.1:{BACKEND}/sub/Page.txt"
        answers = [get(PROXY, url) for _ in range(2)]
        seen = [(answer.body, answer.is_hit) for answer in answers]
        self.assertEqual(seen, [(b"page", False), (b"page", True)])

    def test_the_origin_serves_nothing_outside_its_root_or_under_another_name(
        self,
    ) -> None:
        root = self.start_origin()
        secret = native(root.parent / "secret.txt").replace("\\", "/")
        for path in (
            *(
                "..%5Csecret.txt",
                "sub%5C..%5C..%5Csecret.txt",
                "..\\secret.txt",
                secret,
            ),
            *(
                "sub%5CPage.txt",
                "sub/Page.txt.",
                "sub/Page.txt%20",
                "sub/Page.txt::$DATA",
            ),
            *("sub/page.txt", "SUB/Page.txt", "NUL", "sub/con.txt", "COM1"),
        ):
            with self.subTest(path):
                self.assertIn(get(BACKEND, f"/{path}").status, (400, 403, 404))

    def test_the_origin_replaces_and_deletes_a_file_that_is_being_read(self) -> None:
        root = self.start_origin("--writable")
        old = body_of("/40000000")
        for method, body in (("PUT", b"new"), ("DELETE", b"")):
            (root / "film").write_bytes(old)
            with self.subTest(method), begin(BACKEND, "/film") as reading:
                status = send(method, "/film", body)
                # Wine 8.0, like FAT, cannot rename over an open file. Nothing may be lost.
                refused = IS_WINDOWS and method == "PUT" and status >= 400
                self.assertTrue(status == 204 or refused, status)
                self.assertTrue(reading.read() == old)
                after = get(BACKEND, "/film")
                left = after.body if after.status == 200 else b""
                self.assertTrue(left == (old if refused else body))
