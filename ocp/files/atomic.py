"""Write a set of files so that either all of them change or none does."""

import errno
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ocp.errors import InputError


@dataclass(frozen=True)
class _Swap:
    """A file, and the hidden names beside it that hold its next and its former content."""

    target: Path
    new: Path
    old: Path


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write every file, making folders as needed. A failure or Ctrl-C leaves all as it was."""
    folders: list[Path] = []
    swaps: dict[Path, _Swap] = {}
    replaced: list[_Swap] = []
    path = Path()
    try:
        for path, data in contents.items():
            swap = swaps[path] = _plan(path)
            folders += [folder for folder in swap.target.parents[::-1] if not folder.exists()]
            _stage(swap, data)
        for path in contents:
            replaced.append(swaps[path])  # first, as Ctrl-C may come between the two lines
            swaps[path].new.replace(swaps[path].target)
    except BaseException as error:
        _undo(replaced)
        _tidy([swap for swap in swaps.values() if swap not in replaced], folders)
        if isinstance(error, OSError):
            raise InputError(f"{path}: cannot be written: {_explain(error)}") from None
        raise
    _tidy(replaced, [])


def _plan(path: Path) -> _Swap:
    if "\0" in str(path):
        raise InputError(f"{str(path)!r}: not a possible file name. Choose another.")
    if path.exists() and not path.is_file():
        what = "a folder" if path.is_dir() else "not an ordinary file"
        raise InputError(f"{path}: cannot be written: it is {what}. Give the name of a file.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "it is read-only")
    target = Path(os.path.realpath(path))  # write through a link, not over it
    stem = f".ocp-{os.urandom(8).hex()}"
    return _Swap(target, target.with_name(f"{stem}.new"), target.with_name(f"{stem}.old"))


def _stage(swap: _Swap, data: bytes) -> None:
    swap.target.parent.mkdir(parents=True, exist_ok=True)
    with swap.new.open("xb") as file:  # not tempfile, whose files only their owner can read
        file.write(data)
        file.flush()
        os.fsync(file.fileno())  # a network drive may report a full disk only here
    if swap.target.exists():
        with suppress(OSError):  # FAT and some network drives keep no permissions
            shutil.copymode(swap.target, swap.new)
        try:
            swap.old.hardlink_to(swap.target)
        except OSError:  # nor hard links
            shutil.copy2(swap.target, swap.old)


def _undo(swaps: list[_Swap]) -> None:
    for swap in reversed(swaps):
        with suppress(OSError):  # if this fails too, the former content stays in `old`
            if swap.new.exists():
                pass  # it never took the target's place
            elif swap.old.exists():
                swap.old.replace(swap.target)
            else:
                swap.target.unlink()
            _tidy([swap], [])


def _tidy(swaps: list[_Swap], folders: list[Path]) -> None:
    for swap in swaps:
        for file in (swap.new, swap.old):
            with suppress(OSError):
                file.unlink()
    for folder in reversed(folders):
        with suppress(OSError):
            folder.rmdir()


def _explain(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        text = "the disk is full. Free some space or choose another folder"
    elif isinstance(error, FileExistsError | NotADirectoryError):
        text = "a file stands where its folder should be. Choose another folder"
    elif isinstance(error, PermissionError):
        text = "permission denied. Close it if another program has it open, or choose another place"
    else:
        text = f"{error.strerror or error}. Choose another place"
    return f"{text}. No file was changed."
