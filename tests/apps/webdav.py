"""rclone copies, edits, renames and deletes a tree on `rclone serve webdav`, through the proxy.

After each step, `rclone check --download` must find no difference from a local tree that had the
same change, and what was removed must be gone. With a lifetime rule, reading an unchanged file again
must download nothing.
"""

import random
import shutil
import subprocess
from pathlib import Path
from urllib.parse import quote

from harness import Proxy, ask, environment, free_port, main, require, server

SIZES = {
    "a.txt": 100,
    "b.txt": 100,
    "empty": 0,
    "café & 50% (1).txt": 100,
    "docs/one.txt": 2000,
    "docs/deep/film.bin": 600_000,
    "docs-old/one.txt": 2000,
    "drafts/one.txt": 2000,
    "drafts/deep/film.bin": 600_000,
}


class Client:
    """Makes each change to the local tree, and with rclone to the remote one."""

    def __init__(self, proxy: Proxy, work: Path, port: int) -> None:
        self.proxy, self.work = proxy, work
        self.local = work / "local"
        # Go sends nothing for `localhost` or 127.0.0.1 to a proxy. It takes 127.1 for a name, and
        # the proxy's resolver reads that as 127.0.0.1.
        self.url = f"http://127.1:{port}"
        self.random = random.Random(1)
        self.seen: set[str] = set()

    def rclone(self, *words: object) -> subprocess.CompletedProcess[str]:
        variables = environment(self.work) | {
            "HTTP_PROXY": f"http://127.0.0.1:{self.proxy.port}",
            "RCLONE_CONFIG_DAV_TYPE": "webdav",
            "RCLONE_CONFIG_DAV_URL": self.url,
        }
        command = [
            "rclone",
            "--config=",
            "--retries=1",
            "--low-level-retries=1",
            *map(str, words),
        ]
        before = self.proxy.requests()
        done = subprocess.run(
            command,
            env=variables,
            capture_output=True,
            text=True,
            timeout=120,
            check=False,
        )
        require(
            self.proxy.requests() > before,
            f"rclone went past the proxy:\n{done.stderr}",
        )
        return done

    def change(self, *words: object) -> None:
        done = self.rclone(*words)
        require(done.returncode == 0, f"rclone {words[0]} failed:\n{done.stderr}")

    def upload(self, *names: str) -> None:
        """New bytes of the same length, so that only the content shows a stale copy."""
        for name in names:
            (self.local / name).parent.mkdir(parents=True, exist_ok=True)
            (self.local / name).write_bytes(self.random.randbytes(SIZES[name]))
        (self.work / "names").write_text("\n".join(names), encoding="utf-8")
        self.change(
            "copy",
            "--ignore-times",
            "--files-from",
            self.work / "names",
            self.local,
            "dav:",
        )

    def copy(self, source: str, destination: str) -> None:
        """Sent by hand, since rclone 1.60 forbids its own COPY to overwrite."""
        shutil.copy(self.local / source, self.local / destination)
        fields = {"Destination": f"{self.url}/{quote(destination)}"}
        status, _ = ask(
            self.proxy.port, "COPY", f"{self.url}/{quote(source)}", None, fields
        )
        require(status == 204, f"COPY was answered with {status}")

    def rename(self, source: str, destination: str) -> None:
        (self.local / source).replace(self.local / destination)
        self.change("moveto", "--ignore-times", f"dav:{source}", f"dav:{destination}")

    def delete(self, name: str) -> None:
        if (self.local / name).is_dir():
            shutil.rmtree(self.local / name)
            self.change("purge", f"dav:{name}")
        else:
            (self.local / name).unlink()
            self.change("deletefile", f"dav:{name}")

    def downloads(self) -> int:
        return (
            (self.work / "webdav.log").read_text(encoding="utf-8").count(": GET from ")
        )

    def check(self, step: str) -> int:
        """Compares the trees, and returns how many GETs of that reached the backend."""
        before = self.downloads()
        done = self.rclone("check", "--download", self.local, "dav:")
        require(done.returncode == 0, f"after {step}, the trees differ:\n{done.stderr}")
        downloads = self.downloads() - before
        files = (path for path in self.local.rglob("*") if path.is_file())
        present = {path.relative_to(self.local).as_posix() for path in files}
        for name in self.seen - present:
            status, _ = ask(self.proxy.port, "GET", f"{self.url}/{quote(name)}")
            require(
                status == 404,
                f"after {step}, the removed {name} is answered with {status}",
            )
        self.seen |= present
        return downloads


def scenario(proxy: Proxy, work: Path) -> None:
    port = free_port()
    (work / "remote").mkdir()
    serve = ["rclone", "serve", "webdav", "--config=", "-v", f"--addr=127.0.0.1:{port}"]
    with server(port, "/", work / "webdav.log", *serve, work / "remote"):
        client = Client(proxy, work, port)

        def check(step: str, changed_files: int) -> None:
            downloads = client.check(step)
            if proxy.rule == "lifetime":
                require(
                    downloads <= changed_files,
                    f"after {step}, {downloads} files were downloaded, not {changed_files}",
                )

        client.upload(*SIZES)
        check("copying the tree", len(SIZES))
        require(client.downloads() > len(SIZES) / 2, "the log shows no downloads")
        check("a first read", 0)
        client.change("cat", "--discard", "dav:a.txt")
        check("reading one file by name", 0)
        client.upload("café & 50% (1).txt", "docs/deep/film.bin")
        check("editing two files", 2)
        client.copy("a.txt", "café & 50% (1).txt")
        # A COPY also invalidates its source.
        check("copying a file over another", 2)
        client.rename("a.txt", "b.txt")
        check("renaming a file over another", 1)
        client.delete("docs")
        check("deleting a folder", 0)
        client.rename("drafts", "docs")
        check("renaming a folder to the deleted one's name", 2)
        client.delete("b.txt")
        check("deleting a file", 0)
        client.upload("a.txt", "drafts/one.txt")
        check("making files again", 2)


if __name__ == "__main__":
    main(__doc__, scenario)
