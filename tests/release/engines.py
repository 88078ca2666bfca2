"""Two ways to build the image and to run a command in it on a read-only root file system."""

import json
import os
import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
IMAGE = "localhost/proxserve-test"
STORE = "/var/cache/proxserve"


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


class Docker:
    @staticmethod
    def available():
        probe = ["docker", "info"]
        return shutil.which("docker") and not subprocess.run(probe, capture_output=True).returncode

    def __init__(self, scratch):
        base = ["--build-arg", f"BASE={os.environ['BASE']}"] if "BASE" in os.environ else []
        output("docker", "build", *base, "--tag", IMAGE, ROOT)
        self.config = json.loads(output("docker", "inspect", IMAGE))[0]["Config"]

    def command(self, program, *arguments, env=(), files=()):
        options = ["--rm", "--read-only", "--network", "host", "--entrypoint", program]
        options += [f"--env={variable}" for variable in env]
        options += [f"--volume={file}:/mnt/{Path(file).name}:ro" for file in files]
        return ["docker", "run", *options, IMAGE, *arguments]


class Buildah:
    """It needs no engine. `buildah run` has no read-only mode, so it enters the image by chroot."""

    @staticmethod
    def available():
        return os.geteuid() == 0 and shutil.which("buildah") and shutil.which("debootstrap")

    def __init__(self, scratch):
        self._scratch = scratch
        base = os.environ.get("BASE") or self._make_base()
        options = ["--isolation", "chroot", "--format", "docker", "--build-arg", f"BASE={base}"]
        # pip must trust whatever the host trusts.
        options += ["--volume", "/etc/ssl/certs:/etc/ssl/certs:ro"]
        self._buildah("build", *options, "--tag", IMAGE, ROOT)
        self.config = json.loads(self._buildah("inspect", IMAGE))["Docker"]["config"]
        self._root = self._buildah("mount", self._buildah("from", IMAGE))

    def _buildah(self, *arguments):
        places = ["--root", self._scratch / "storage", "--runroot", self._scratch / "run"]
        return output("buildah", "--storage-driver", "vfs", *places, *arguments)

    def _make_base(self):
        container = self._buildah("from", "scratch")
        packages = "--include=python3,python3-venv,ca-certificates"
        root = self._buildah("mount", container)
        output("debootstrap", "--variant=minbase", packages, "bookworm", root)
        self._buildah("config", "--env", "PIP_CERT=/etc/ssl/certs/ca-certificates.crt", container)
        self._buildah("commit", "--rm", container, "localhost/proxserve-base")
        return "localhost/proxserve-base"

    def command(self, program, *arguments, env=(), files=()):
        for file in files:
            shutil.copy(file, f"{self._root}/mnt")
        user = self.config["User"]
        uid, gid = user.split(":")
        enter = f"""
            root="$1"; shift
            mount --bind "$root" "$root" && mount -o remount,bind,ro "$root"
            mount -t proc proc "$root/proc" && mount --rbind /dev "$root/dev"
            mount -t tmpfs -o uid={uid},gid={gid} store "$root{STORE}"
            exec chroot --userspec={user} "$root" env -i "$@"
        """
        inside = [*self.config["Env"], *env, program, *arguments]
        return ["unshare", "--mount", "sh", "-ec", enter, "sh", self._root, *inside]
