"""Keeps root from leaving files in an archive that its daemon could not then change."""

import ctypes
import os
import sys
from pathlib import Path

from recorder.base.errors import RecorderError

# From linux/prctl.h and linux/capability.h.
_SET_KEEPCAPS, _CAP_AMBIENT, _AMBIENT_RAISE = 8, 47, 2
_CAPABILITY_VERSION_3, _DAC_OVERRIDE, _DAC_READ_SEARCH = 0x20080522, 1, 2


def become_owner(root: Path) -> None:
    """If this is root and the archive is another user's, go on as that user. Call it before threads start.

    The right to read everything is kept, and passed to child processes: the input of an import, or Python
    itself, may lie where only root can read.
    """
    if sys.platform != "linux" or os.geteuid() != 0 or not root.is_dir():
        return
    # Whoever made `run` is the writer, which may be root in a folder that a user made for it.
    owner = (root / "run" if (root / "run").is_dir() else root).stat()
    if owner.st_uid == 0:
        return
    libc = ctypes.CDLL(None, use_errno=True)

    def checked(result: int) -> None:
        if result:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    header, sets = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    try:
        checked(libc.capget(header, sets))
        # Containers commonly grant only the wider of the two.
        kept = [right for right in (_DAC_READ_SEARCH, _DAC_OVERRIDE) if sets[1] >> right & 1][:1]
        checked(libc.prctl(_SET_KEEPCAPS, 1, 0, 0, 0))
        os.setgroups([])
        os.setgid(owner.st_gid)
        os.setuid(owner.st_uid)
        mask = sum(1 << right for right in kept)
        checked(libc.capset(header, (ctypes.c_uint32 * 6)(mask, mask, mask)))
        for right in kept:
            checked(libc.prctl(_CAP_AMBIENT, _AMBIENT_RAISE, right, 0, 0))
    except OSError as error:
        raise RecorderError(
            f"{root} belongs to user {owner.st_uid}, and root cannot become that user here "
            f"({error.strerror}); run the command as that user"
        ) from None
    os.umask(~owner.st_mode & 0o077)
