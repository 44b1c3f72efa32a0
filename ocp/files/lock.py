"""One process at a time in a folder. The system holds the lock, so it ends with its process."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ocp.errors import InputError

if sys.platform == "win32":
    import msvcrt

    def _lock(file: IO[bytes]) -> None:
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    def _lock(file: IO[bytes]) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def held(path: Path, busy: str) -> Iterator[bool]:
    """Hold a lock file, or refuse with the message `busy`. Yields whether the drive has locks."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("ab")
    except OSError as error:
        raise InputError(
            f"{path.parent}: cannot be written: {error.strerror}. Choose another folder."
        ) from None
    with file:
        try:
            _lock(file)
            # The last holder may have removed the file after we opened it.
            ours, locked = os.path.samestat(os.fstat(file.fileno()), path.stat()), True
        except OSError as error:
            ours, locked = error.errno not in (errno.EAGAIN, errno.EACCES, errno.ENOENT), False
        if not ours:
            raise InputError(busy)
        try:
            yield locked
        finally:
            if sys.platform == "win32":
                file.close()  # Windows removes no file that anyone has open
            with suppress(OSError):
                path.unlink()
