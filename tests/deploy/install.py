"""An installed pannier, with the checkout hidden, and the files that go with it."""

import plistlib
import shutil
import subprocess
from pathlib import Path

from harness import ADMIN, BACKEND, PANNIER, PROXY, REPO, Scenarios, await_ok, get, run

# In tenths of systemd's scale from 0 (safe) to 10.
MAX_EXPOSURE = 15


class Installed(Scenarios):
    unit: Path
    agent: list[str]

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        cls.unit = Path(shutil.copy(REPO / "config/pannier.service", cls.scratch))
        plist = plistlib.loads((REPO / "config/pannier.plist").read_bytes())
        cls.agent = plist["ProgramArguments"]
        cls.mount("--types=tmpfs", "empty", REPO)

    def test_with_no_settings_it_caches_and_serves_its_pages(self) -> None:
        site = self.file("a.txt", "hello").parent
        self.serve(BACKEND, PANNIER, "origin", "--root", site)
        home = self.serve(ADMIN, PANNIER).stdout.parent
        await_ok(ADMIN, "/readyz")
        answers = [get(PROXY, f"http://127.0.0.1:{BACKEND}/a.txt") for _ in range(2)]
        seen = [(answer.body, answer.is_hit) for answer in answers]
        self.assertEqual(seen, [(b"hello", False), (b"hello", True)])

        token = (home / ".cache/pannier/admin.token").read_text().strip()
        self.assertIn(token, run("env", "-i", f"HOME={home}", PANNIER, "status"))
        self.assertIn(b"dashboard.js", get(ADMIN, f"/?token={token}").body)
        self.assertEqual(get(ADMIN, "/dashboard.js").status, 200)
        self.assertIn(b"<html", get(PROXY, "/").body)

    def test_the_simulator_writes_its_report(self) -> None:
        trace = self.file("trace.txt", "1\n2\n1\n3\n1\n")
        run(PANNIER, "sim", "--trace", trace, "--capacity=2", "--report=report.html")
        self.assertIn("<svg", Path("report.html").read_text())

    def test_bash_completes_a_command(self) -> None:
        script = run(PANNIER, "completions", "bash")
        script += (
            "COMP_WORDS=(pannier pur); COMP_CWORD=1; _pannier pannier pur pannier\n"
        )
        self.assertEqual(
            run("bash", stdin=script + 'echo "${COMPREPLY[@]}"'), "purge\n"
        )

    def test_the_manual_renders_without_a_warning(self) -> None:
        page = self.file("pannier.1", run(PANNIER, "man"))
        groff = ["groff", "-man", "-Tutf8", "-ww", "-P-cbou", str(page)]
        done = subprocess.run(groff, capture_output=True, text=True, check=True)
        self.assertEqual(done.stderr, "")
        self.assertIn("--backend", done.stdout)

    def test_the_launchd_agents_command_serves_until_it_is_stopped(self) -> None:
        self.mount("--bind", PANNIER.parent, "/usr/local/bin")
        home = self.directory()
        for folder in (".config/pannier", "Library/Logs"):
            (home / folder).mkdir(parents=True)
        settings = "proxy.listen = '127.0.0.1:3129'\nadmin.listen = '127.0.0.1:9129'"
        (home / ".config/pannier/pannier.toml").write_text(settings)
        agent = self.serve(9129, "env", f"HOME={home}", *self.agent)
        await_ok(9129, "/readyz")
        run("env", "-i", f"HOME={home}", PANNIER, "stop")
        self.assertEqual(agent.child.wait(), 0)
        self.assertIn("listening", (home / "Library/Logs/pannier.log").read_text())

    def test_systemd_accepts_the_unit_and_finds_it_hardened(self) -> None:
        self.mount("--bind", PANNIER.parent, "/usr/local/bin")
        verify = ["systemd-analyze", "verify", "--man=no", str(self.unit)]
        done = subprocess.run(verify, capture_output=True, text=True, check=False)
        # An unknown key is only a warning.
        self.assertEqual((done.returncode, done.stderr), (0, ""))
        limit = f"--threshold={MAX_EXPOSURE}"
        run("systemd-analyze", "security", "--offline=true", limit, self.unit)
