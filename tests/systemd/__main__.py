"""`python -m tests.systemd`: boots the guest, cuts its power, and boots it again. See docs/systemd.md."""

import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
from pathlib import Path

from tests.systemd.image import ROOT, base_image, run

TOOLS = ("mmdebstrap", "mke2fs", "qemu-system-x86_64")
BOOT_LIMIT = 2400  # seconds
BEATS = 200  # of the guest's clock, twenty a second, before the power is cut


def pack_checkout(path):
    listed = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    names = subprocess.check_output(listed, cwd=ROOT, text=True).split("\0")
    with tarfile.open(path, "w") as tar:
        for name in (name for name in names if (ROOT / name).is_file()):
            tar.add(ROOT / name, f"checkout/{name}")


def boot(image, scratch, cut_at=0):
    """Yields the guest's lines. Closing the generator kills the guest."""
    command = [
        *("qemu-system-x86_64", "-accel", "tcg", "-cpu", "max", "-smp", "2", "-m", "1024", "-nic", "none"),
        *("-display", "none", "-monitor", "none", "-serial", "stdio", "-no-reboot"),
        *("-kernel", image / "vmlinuz", "-initrd", image / "initrd.img"),
        *("-append", f"root=/dev/vda rw console=ttyS0 quiet systemd.show_status=0 panic=-1 cut_at={cut_at}"),
        *("-drive", f"file={scratch / 'disk'},format=raw,if=virtio"),
        *("-drive", f"file={scratch / 'checkout'},format=raw,if=virtio,readonly=on"),
    ]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, errors="replace"
    ) as guest:
        limit = threading.Timer(BOOT_LIMIT, guest.kill)
        limit.start()
        try:
            yield from (line.rstrip() for line in guest.stdout)
        finally:
            guest.kill()
            limit.cancel()


def main():
    if os.geteuid() or not all(map(shutil.which, TOOLS)):
        sys.exit("run this as root, after: apt-get install mmdebstrap e2fsprogs qemu-system-x86")
    image, began, said, beats = base_image(), time.monotonic(), [], []

    def show(line):
        said.append(line)
        print(f"{time.monotonic() - began:4.0f} s  {line}", flush=True)

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run("cp", "--sparse=always", image / "disk", scratch / "disk")
        pack_checkout(scratch / "checkout")
        lines = boot(image, scratch)
        for line in lines:
            if not line.startswith("beat "):
                show(line)
                continue
            beats.append(int(line.split()[1]))
            if len(beats) == BEATS:
                lines.close()
        if len(beats) == BEATS:
            show("power cut")
            for line in boot(image, scratch, beats[-1]):
                show(line)
    passed, failed = (sum(line.startswith(word) for line in said) for word in ("ok ", "FAILED "))
    failed += "finished" not in said
    print(f"{passed} passed, {failed} failed")
    sys.exit(failed > 0)


main()
