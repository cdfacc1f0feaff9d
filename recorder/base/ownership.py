"""Keeps root from leaving files in an archive that its daemon could not then change."""

import ctypes
import os
import sys
from pathlib import Path

from recorder.base.errors import RecorderError

# From linux/prctl.h and linux/capability.h.
_SET_KEEPCAPS = 8
_CAP_AMBIENT = 47
_AMBIENT_RAISE = 2
_CAPABILITY_VERSION_3 = 0x20080522
_DAC_READ_SEARCH = 2


def become_owner(root: Path) -> None:
    """If this is root and the archive is another user's, go on as that user. Call it before threads start.

    The right to read everything is kept, and passed to child processes: the input of an import, or Python
    itself, may lie where only root can read. A container may not grant that right. None is kept then, since
    the only other one that allows reading allows writing too.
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

    header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0)
    sets = (ctypes.c_uint32 * 6)()
    try:
        checked(libc.capget(header, sets))
        _, permitted, *_ = sets
        kept = permitted & (1 << _DAC_READ_SEARCH)
        checked(libc.prctl(_SET_KEEPCAPS, 1, 0, 0, 0))
        os.setgroups([])
        os.setgid(owner.st_gid)
        os.setuid(owner.st_uid)
        checked(libc.capset(header, (ctypes.c_uint32 * 6)(kept, kept, kept)))
        if kept:
            checked(libc.prctl(_CAP_AMBIENT, _AMBIENT_RAISE, _DAC_READ_SEARCH, 0, 0))
    except OSError as error:
        raise RecorderError(
            f"{root} belongs to user {owner.st_uid}, and root cannot become that user here "
            f"({error.strerror}); run the command as that user"
        ) from None
    for path in (root, Path(os.__file__), Path(__file__)):
        if not os.path.exists(path):
            raise RecorderError(
                f"{root} belongs to user {owner.st_uid}, who cannot reach {path}, and root has no "
                "CAP_DAC_READ_SEARCH here to lend; grant that capability, or let that user read the path"
            )
    os.umask(~owner.st_mode & 0o077)
