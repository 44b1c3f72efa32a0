import errno
import os
from pathlib import Path

import pytest

from ocp.errors import InputError
from ocp.files.atomic import write_files

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


def tree(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_writes_and_replaces(tmp_path):
    old, new = tmp_path / "old", tmp_path / "a" / "new"
    old.write_bytes(b"before")
    write_files({old: b"1\r\n", new: b"2"})
    assert tree(tmp_path) == {old: b"1\r\n", new.parent: False, new: b"2"}


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("call", [1, 2, 3])
@pytest.mark.parametrize(
    ("owner", "step", "fault", "raised", "message"),
    [
        (os, "fsync", OSError(errno.ENOSPC, "full"), InputError, "disk is full"),
        (os, "fsync", KeyboardInterrupt(), KeyboardInterrupt, None),
        (Path, "replace", PermissionError(errno.EACCES, "open"), InputError, "another program"),
        (Path, "replace", KeyboardInterrupt(), KeyboardInterrupt, None),
    ],
)
def test_a_fault_at_any_step_changes_nothing(
    tmp_path, monkeypatch, owner, step, fault, raised, message, call, links
):
    paths = [tmp_path / "one", tmp_path / "a" / "b" / "two", tmp_path / "three"]
    paths[0].write_bytes(b"first")
    paths[2].write_bytes(b"third")
    before, real, calls = tree(tmp_path), getattr(owner, step), []

    def failing(*arguments):
        calls.append(arguments)
        # Ctrl-C can also come just after the step has taken effect.
        if len(calls) != call or raised is KeyboardInterrupt:
            real(*arguments)
        if len(calls) == call:
            raise fault

    def no_link(*_):
        raise OSError(errno.EPERM, "no hard links")

    monkeypatch.setattr(owner, step, failing)
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", no_link)
    with pytest.raises(raised, match=message):
        write_files(dict.fromkeys(paths, b"new"))
    assert tree(tmp_path) == before


def test_files_and_folders_in_the_way(tmp_path):
    (tmp_path / "file").write_bytes(b"kept")
    with pytest.raises(InputError, match="a file stands where"):
        write_files({tmp_path / "file" / "result": b""})
    with pytest.raises(InputError, match="it is a folder"):
        write_files({tmp_path / "other": b"", tmp_path: b""})
    assert tree(tmp_path) == {tmp_path / "file": b"kept"}


@posix
def test_permissions_and_links_are_as_for_an_ordinary_write(tmp_path):
    plain, new, private, link = (tmp_path / name for name in ("plain", "new", "private", "link"))
    plain.touch()
    private.touch(0o600)
    link.symlink_to(private)
    write_files({new: b"", link: b"through"})
    assert new.stat().st_mode == plain.stat().st_mode
    assert private.stat().st_mode & 0o777 == 0o600
    assert link.is_symlink() and private.read_bytes() == b"through"
