"""An exclusive lock on a file that holds nothing else. It dies with its process.

NFS grants such a lock only on a file that is open for writing, and SMB lets nobody else read a file that is locked.
"""

import errno
import sys
from typing import BinaryIO


def try_lock(file: BinaryIO) -> bool:
    """False if another holds the lock. An OSError means that the file system has none."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        raise
    return True
