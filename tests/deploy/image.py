"""The Dockerfile's final stage, built and run by buildah with a read-only root."""

import json
import os
import shutil
import signal
import socketserver
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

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
    load_yaml,
    run,
)
from peers import BODY, DOMAIN, Names, Site, certify, serving

#: For the binary that CI builds, which has no link-time optimisation.
MAX_IMAGE_BYTES = 23_000_000
USER = 65532
SYSTEM_ROOTS = Path("/etc/ssl/certs/ca-certificates.crt")
URL = f"http://files:{BACKEND}"


def innermost(pid: int) -> int:
    """The container's process, which buildah starts through helpers of its own."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(word) for path in lists for word in path.read_text().split()]
    return innermost(children[0]) if children else pid


class Image(Scenarios):
    buildah: list[Word]
    config: dict[str, Any]
    identity: Path
    size: int

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        store = cls.directory()
        cls.buildah = ["buildah", "--storage-driver=vfs"]
        cls.buildah += ["--root", store / "root", "--runroot", store / "run"]

        # One root is added to the system's, since no public authority can be asked from here.
        parts = cls.directory()
        ca, cls.identity = certify(cls.directory(), "secure")
        roots = SYSTEM_ROOTS.read_text() + ca.read_text()
        (parts / SYSTEM_ROOTS.name).write_text(roots)
        shutil.copy(PANNIER, parts / "pannier")
        (parts / "data").mkdir()
        run(
            *cls.buildah,
            *("bud", "--isolation=chroot", "--pull-never", "--format=docker"),
            *("--build-context", f"parts={parts}", "--tag=pannier"),
            *("--file", REPO / "docker/Dockerfile", REPO),
        )
        image = json.loads(run(*cls.buildah, "inspect", "--type=image", "pannier"))
        cls.config = image["Docker"]["config"]
        cls.size = sum(it["size"] for it in json.loads(image["Manifest"])["layers"])

        names = socketserver.UDPServer(("127.0.0.1", 53), Names)
        cls.enterClassContext(serving(names))

    def setUp(self) -> None:
        """Makes a container, which gets an empty volume from the image's VOLUME."""
        self.container = run(
            *self.buildah,
            *("from", "--pull-never", "--add-host=listed.test:127.0.0.1"),
            *("--dns=127.0.0.1", f"--dns-search={DOMAIN}", "--dns-option=ndots:5"),
            "pannier",
        ).strip()
        # buildah has no --read-only, so the root is remounted under it.
        root = Path(run(*self.buildah, "mount", self.container).strip())
        for name in ("dev", "proc", "sys", "run", "site"):
            (root / name).mkdir()
        for name in ("hosts", "hostname", "resolv.conf"):
            (root / "etc" / name).touch()
        self.mount("--bind", "--read-only", root, root)
        # buildah keeps a file of its own here, where the image's user cannot write.
        self.mount("--types=tmpfs", "--options=mode=755", "run", root / "run")

    def site(self, port: int = BACKEND, identity: Path | None = None) -> Site:
        site = Site(port, identity)
        self.enterContext(serving(site))
        return site

    def command(self, words: list[str], *options: str) -> list[Word]:
        return [
            *self.buildah,
            "run",
            "--isolation=chroot",
            *options,
            self.container,
            *words,
        ]

    def status_of(self, words: list[str]) -> int:
        """Only the status, since buildah may lose what a process prints just before it ends."""
        return self.spawn(*self.command(words)).child.wait(PATIENCE)

    def launch(self, port: int, command: list[Word]) -> Process:
        process = self.spawn(*command)
        self.addCleanup(self.stop, process)
        process.await_port(port)
        return process

    def start(self, env: dict[str, str] | None = None) -> Process:
        options = (f"--env={name}={value}" for name, value in (env or {}).items())
        process = self.launch(ADMIN, self.command(self.config["Entrypoint"], *options))
        await_ok(ADMIN, "/readyz")
        return process

    def stop(self, process: Process) -> None:
        if process.child.poll() is None:
            os.kill(innermost(process.child.pid), signal.SIGTERM)
        self.assertEqual(process.child.wait(PATIENCE), 0, process.stderr.read_text())

    def assert_cached(self, target: str, body: bytes = BODY) -> None:
        first, second = get(PROXY, target), get(PROXY, target)
        self.assertEqual((first.status, first.is_hit, first.body), (200, False, body))
        self.assertEqual((second.status, second.is_hit, second.body), (200, True, body))

    def test_it_is_small(self) -> None:
        print(f"{self.size:,} bytes uncompressed", end=" ", flush=True)
        self.assertGreater(self.size, PANNIER.stat().st_size)
        self.assertLess(self.size, MAX_IMAGE_BYTES)

    def test_it_caches_unprivileged_on_a_read_only_root_with_one_volume(self) -> None:
        site, process = self.site(), self.start()
        proc = Path(f"/proc/{innermost(process.child.pid)}")
        self.assertIn("Uid:" + f"\t{USER}" * 4, (proc / "status").read_text())
        self.assertTrue(os.statvfs(proc / "root").f_flag & os.ST_RDONLY)
        self.assertEqual(list(self.config["Volumes"]), ["/data"])
        self.assert_cached(f"{URL}/kept")
        self.assertEqual((proc / "root/data/pannier").stat().st_mode & 0o777, 0o700)
        self.stop(process)

        self.start()
        self.assertTrue(get(PROXY, f"{URL}/kept").is_hit)
        self.assertEqual(site.paths, ["/kept"])
        self.assertEqual(self.status_of(["pannier", "status"]), 0)

    def test_the_health_check_needs_no_shell_and_can_fail(self) -> None:
        form, *check = self.config["Healthcheck"]["Test"]
        self.assertEqual(form, "CMD")
        process = self.start()
        self.assertEqual(self.status_of(check), 0)
        self.stop(process)
        self.assertEqual(self.status_of(check), 1)

    def test_the_ram_tier_follows_the_cgroup_limit(self) -> None:
        group = self.file("memory.max", f"{96 << 20}\n").parent
        # The container gets this namespace's /sys, whatever volumes it is given.
        run("mount", "--bind", group, "/sys/fs/cgroup")
        self.addCleanup(run, "umount", "/sys/fs/cgroup")
        self.start()
        metrics = get(ADMIN, "/metrics").body.decode()
        self.assertIn(f"\npannier_memory_capacity_bytes {24 << 20}\n", metrics)

    def test_names_resolve_by_dns_search_domain_and_hosts_file(self) -> None:
        self.site()
        self.start()
        for host in (f"files.{DOMAIN}", "files", "listed.test"):
            self.assertEqual(get(PROXY, f"http://{host}:{BACKEND}/").status, 200, host)
        self.assertIn(
            "dns_error", get(PROXY, "http://unknown./").fields["Proxy-Status"]
        )

    def test_backends_are_checked_against_the_roots_in_the_image(self) -> None:
        self.site(8443, self.identity)
        self.site(8444, certify(self.directory(), "secure")[1])
        self.start()
        self.assert_cached("https://secure:8443/")
        stranger = get(PROXY, "https://secure:8444/")
        self.assertIn("tls_certificate_error", stranger.fields["Proxy-Status"])

    def test_sigterm_drops_no_request(self) -> None:
        site, process = self.site(), self.start()
        with ThreadPoolExecutor(16) as clients:
            answers = [clients.submit(get, PROXY, f"{URL}/held/{n}") for n in range(16)]
            eventually("all are under way", lambda: len(site.paths) == len(answers))
            os.kill(innermost(process.child.pid), signal.SIGTERM)
            eventually("the proxy port closes", lambda: not is_open(PROXY))
            self.assertEqual(get(ADMIN, "/readyz").status, 503)
            self.assertEqual(get(ADMIN, "/healthz").status, 200)
            site.release.set()
            self.assertTrue(all(it.result().body == BODY for it in answers))
        self.assertEqual(process.child.wait(PATIENCE), 0)

        self.start()
        self.assertTrue(get(PROXY, f"{URL}/held/0").is_hit)

    def test_the_compose_services_work_together_and_log_json(self) -> None:
        services = load_yaml(REPO / "docker/compose.yaml")["services"]
        command = self.config["Entrypoint"] + services["backend"]["command"]
        site = self.file("a.txt", "hello").parent
        self.launch(BACKEND, self.command(command, f"--volume={site}:/site:ro"))
        process = self.start(services["pannier"]["environment"])
        self.assert_cached("/a.txt", b"hello")
        volume = Path(f"/proc/{innermost(process.child.pid)}/root/data")
        self.assertTrue((volume / "pannier-origin").is_dir())

        eventually(
            "both are logged", lambda: process.stdout.read_text().count("\n") == 2
        )
        access, own = (
            [json.loads(line) for line in log.read_text().splitlines()]
            for log in (process.stdout, process.stderr)
        )
        self.assertCountEqual([line["result"] for line in access], ["miss", "hit"])
        self.assertEqual({line["level"] for line in own}, {"INFO"})

    def test_the_pod_serves_its_app_by_http_proxy_and_as_a_backend(self) -> None:
        pod = load_yaml(REPO / "docker/pod.yaml")["spec"]
        (sidecar,), (app,) = pod["initContainers"], pod["containers"]
        self.assertEqual(sidecar["restartPolicy"], "Always")
        site = self.site()
        self.start({it["name"]: it["value"] for it in sidecar["env"]})
        for name in ("startupProbe", "livenessProbe"):
            probe = sidecar[name]["httpGet"]
            self.assertEqual(get(probe["port"], probe["path"]).status, 200)

        env = {it["name"]: it["value"] for it in app["env"]}
        curl = ["env", "-i", *(f"{name}={value}" for name, value in env.items())]
        curl += ["curl", "--silent", "--fail", "--output", "/dev/null"]
        for url in [
            f"http://other:{BACKEND}/proxied",
            f"{env['FILES_URL']}/direct",
        ] * 2:
            run(*curl, url)
        self.assertEqual(site.paths, ["/proxied", "/direct"])
