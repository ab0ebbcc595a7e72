import errno
import os

import pytest

from jaxsiac.support import storage


def test_a_full_disk_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    storage.write_bytes(tmp_path / "a", b"earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left.*intact"):
        storage.write_bytes(tmp_path / "a", b"later")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_a_file_in_use_is_waited_for_and_the_new_one_kept(tmp_path, monkeypatch):
    replace, refusals = os.replace, [1, 1]

    def like_windows(source, target):
        if target == tmp_path / "a.nc" and refusals:
            refusals.pop()
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", like_windows)
    monkeypatch.setattr(storage.writing, "_WAITS", (0, 0, 0))
    storage.write_bytes(tmp_path / "a.nc", b"first")
    refusals += [1] * 3
    with pytest.warns(UserWarning, match="Close it.*a.new.nc"), storage.unless_locked():
        storage.write_bytes(tmp_path / "a.nc", b"second")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a.nc": b"first", "a.new.nc": b"second"}


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(FileExistsError), storage.atomic(tmp_path / "a", overwrite=False) as temporary:
        temporary.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert (tmp_path / "a").read_text() == "theirs"
