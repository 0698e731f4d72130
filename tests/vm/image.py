"""A Debian disk image with the wheel installed and the package at hand.

The base system is kept in the checkout's `.vm_cache`. The wheel is built and installed anew for
each run, in a chroot, where that takes seconds rather than the minutes it takes under emulation.
"""

import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from tests.pages import blocks
from tests.support import CHECKOUT

CACHE = CHECKOUT / ".vm_cache"
PACKAGES = "dbus,ethtool,iproute2,iputils-ping,kmod,mosquitto,openvswitch-switch,python3-venv"
PACKAGES += ",netcat-openbsd,systemd-sysv,udev"
# It has NVMe and ext4 built in, so it boots without an initial RAM disk.
KERNEL = "linux-image-cloud-amd64"

_PATH = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_SLOW_AND_NEEDLESS = [
    "apt-daily.timer",
    "apt-daily-upgrade.timer",
    "dpkg-db-backup.timer",
    "e2scrub_all.timer",
    "e2scrub_reap.service",
    "getty.target",
    "ldconfig.service",
    "systemd-logind.service",
]


class Image(NamedTuple):
    kernel: Path
    disk: Path


def build(directory):
    root = _base_system()
    _install_wheel(root)
    shutil.copy(package(), root / "root/tpm-agent.deb")
    here = Path(__file__).parent
    shutil.copy(here / "shell.py", root / "usr/local/sbin")
    shutil.copy(here / "shell.service", root / "etc/systemd/system")
    _run("systemctl", f"--root={root}", "enable", "shell")
    _run("systemctl", f"--root={root}", "mask", *_SLOW_AND_NEEDLESS)
    disk = directory / "disk.img"
    _run("mke2fs", "-q", "-t", "ext4", "-d", root, disk, "3G")
    return Image(next(root.glob("boot/vmlinuz-*")), disk)


def package():
    built = sorted(CHECKOUT.glob("dist/tpm-agent_*.deb"), key=os.path.getmtime)
    assert built, "run `make deb` first"
    return built[-1]


def manual_commands(beginning):
    """The block of shell commands in the manual that begins so."""
    (block,) = [b for b in blocks("docs/operations.md", "sh") if b.startswith(beginning)]
    return block


def _base_system():
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    root = CACHE / f"{suite}-{hashlib.sha256((PACKAGES + KERNEL).encode()).hexdigest()[:12]}"
    if root.exists():
        return root
    draft = CACHE / f"draft-{os.getpid()}"
    draft.mkdir(parents=True)
    _run("apt-get", "update", "-qq")
    # The mounts that debootstrap makes end with it, however it ends.
    options = "--variant=minbase", f"--include={PACKAGES}"
    _run("unshare", "--mount", "debootstrap", *options, suite, draft, _mirror(suite))
    _add_kernel(draft)
    shutil.rmtree(draft / "var/cache/apt")
    return draft.rename(root)


def _mirror(suite):
    wanted = "Origin: Debian", f"Codename: {suite}", "Identifier: Packages"
    mirrors = _run("apt-get", "indextargets", "--format", "$(REPO_URI)", *wanted).split()
    assert mirrors, f"apt has no source of Debian {suite}"
    return mirrors[0]


def _add_kernel(root):
    version = re.search(r"Depends: linux-image-(\S+)", _run("apt-cache", "depends", KERNEL))[1]
    _run("apt-get", "download", "-qq", f"linux-image-{version}", cwd=root / "tmp")
    (package,) = root.glob("tmp/linux-image-*.deb")
    unpack = 'dpkg-deb --fsys-tarfile "$0" | tar -x --keep-directory-symlink -C "$1"'
    _run("bash", "-o", "pipefail", "-c", unpack, package, root)
    package.unlink()
    _run("chroot", root, "depmod", version)


def _install_wheel(root):
    """Dependencies stay from the run before, as they would in an upgrade."""
    wheels = root / "root/wheels"
    for old in wheels.glob("tpm_agent-*"):
        old.unlink()
    # This machine's own Python is the guest's too, whichever one runs the tests.
    pip = sys.executable, "-m", "pip", "--python", "/usr/bin/python3"
    _run(*pip, "wheel", "--quiet", "--find-links", wheels, "--wheel-dir", wheels, CHECKOUT)
    offline = {"PATH": _PATH, "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/root/wheels"}
    script = "cd /root/wheels\n"
    if (root / "opt/tpm-agent/bin/pip").exists():
        script += "/opt/tpm-agent/bin/pip uninstall --yes tpm-agent\n"
    _run("chroot", root, "sh", "-ec", script + manual_commands("python3 -m venv"), env=offline)


def _run(*command, **options):
    options.setdefault("env", os.environ | {"PATH": f"{os.environ['PATH']}:{_PATH}"})
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, f"{command}\n{result.stdout[-2000:]}\n{result.stderr[-2000:]}"
    return result.stdout
