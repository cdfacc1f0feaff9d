"""The guest's disk: Debian 12 with the dependencies installed. It is built once, and kept in ~/.cache."""

import hashlib
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = "systemd-sysv,systemd-timesyncd,udev,dbus,linux-image-cloud-amd64,python3-venv,procps"
FILES = {
    "etc/fstab": "/dev/vda / ext4 defaults 0 1\n",
    "etc/pip.conf": "[global]\nno-index = true\nfind-links = /opt/wheels\ndisable-pip-version-check = true\n",
    # The second drive is a tar file of the checkout.
    "etc/systemd/system/checks.service": """[Service]
ExecStartPre=/bin/tar -xf /dev/vdb -C /root
ExecStart=/usr/bin/python3 -u /root/checkout/tests/systemd/guest.py
ExecStopPost=/bin/systemctl poweroff --force
StandardOutput=tty
TTYPath=/dev/ttyS0
""",
}


def run(*command):
    subprocess.run(list(map(str, command)), check=True)


def base_image():
    """A folder that holds `disk`, `vmlinuz` and `initrd.img`."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = project["project"]["dependencies"]
    key = hashlib.sha256(repr((PACKAGES, FILES, needed)).encode()).hexdigest()[:12]
    folder = Path.home() / ".cache" / "recorder-systemd" / key
    if not folder.exists():
        print(f"building the guest's image in {folder}", flush=True)
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            _build(Path(scratch), needed, project["build-system"]["requires"]).rename(folder)
    return folder


def _build(scratch, needed, build_tools):
    tree, out = scratch / "tree", scratch / "out"
    scratch.chmod(0o755)
    run("mmdebstrap", "--quiet", "--variant=apt", f"--include={PACKAGES}", "bookworm", tree)
    for name, text in FILES.items():
        (tree / name).write_text(text)
    units = tree / "etc/systemd/system"
    (units / "timers.target.wants").mkdir(exist_ok=True)
    (units / "timers.target.wants/checks.service").symlink_to("../checks.service")
    (units / "serial-getty@ttyS0.service").symlink_to("/dev/null")

    # Unpacking pandas and pyarrow under emulation would take longer than all the checks.
    run(sys.executable, "-m", "venv", scratch / "pip")
    wheels = ["--only-binary=:all:", "--python-version=3.11", "--dest", tree / "opt/wheels"]
    run(scratch / "pip/bin/pip", "download", "--quiet", *wheels, *needed, *build_tools)
    inside = ["env", "-i", shutil.which("chroot"), tree]
    run(*inside, "/usr/bin/python3", "-m", "venv", "/opt/recorder")
    run(*inside, "/opt/recorder/bin/pip", "install", "--quiet", *needed)

    out.mkdir()
    for name in ("vmlinuz", "initrd.img"):
        shutil.copy(next(tree.glob(f"boot/{name}-*")), out / name)
    run("mke2fs", "-q", "-t", "ext4", "-d", tree, out / "disk", "4G")
    return out
