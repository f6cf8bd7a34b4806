import errno
import os

import pytest

from torchwiener.io.atomic import atomic_write, remove_partial_files, require_writable


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path, overwrite=True) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a", "old")]


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_appears_at_the_last_moment_is_not_replaced(tmp_path, monkeypatch, has_links):
    link = os.link

    def overtaken(source, target):
        if target.name == "a":
            target.write_text("theirs")
        if not has_links:
            raise PermissionError(errno.EPERM, "as on FAT")
        link(source, target)

    monkeypatch.setattr(os, "link", overtaken)
    with pytest.raises(FileExistsError), atomic_write(tmp_path / "a") as partial:
        partial.write_text("mine")
    with atomic_write(tmp_path / "b") as partial:
        partial.write_text("mine")
    assert {f.name: f.read_text() for f in tmp_path.iterdir()} == {"a": "theirs", "b": "mine"}


def test_replacing_keeps_permissions_and_links(tmp_path):
    (tmp_path / "a").touch(0o600)
    (tmp_path / "link").symlink_to("a")
    with atomic_write(tmp_path / "link", overwrite=True) as partial:
        partial.write_text("new")
    assert (tmp_path / "a").read_text() == "new"
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_an_impossible_destination_is_known_in_advance(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="cannot write in"):
        require_writable(tmp_path / "file" / "a")
    with pytest.raises(IsADirectoryError):
        require_writable(tmp_path, overwrite=True)
    require_writable(tmp_path / "new" / "a")
    assert not (tmp_path / "new").exists()


def test_only_the_leftovers_of_the_named_files_are_removed(tmp_path):
    writers = [atomic_write(tmp_path / name) for name in "ab"]  # never closed, as after a kill
    first, second = (writer.__enter__() for writer in writers)
    first.touch()
    second.touch()
    remove_partial_files([tmp_path / "a"])
    assert list(tmp_path.iterdir()) == [second]


def test_replacement_is_private_until_it_has_the_old_group(tmp_path):
    other_groups = [1234] if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    group = max(other_groups, default=os.getegid())
    (path := tmp_path / "a").touch()
    os.chown(path, -1, group)
    path.chmod(0o660)
    with atomic_write(path, overwrite=True) as partial:
        partial.write_text("new")
        assert partial.stat().st_mode & 0o077 == 0
    assert (path.stat().st_gid, path.stat().st_mode & 0o777) == (group, 0o660)


def test_overwrite_succeeds_without_chmod(tmp_path, monkeypatch):
    def reject_chmod(path, *_, **__):
        raise PermissionError(errno.EPERM, "as on vfat", str(path))

    (path := tmp_path / "a").touch()
    monkeypatch.setattr(os, "chmod", reject_chmod)
    with atomic_write(path, overwrite=True) as partial:
        partial.write_text("new")
    assert path.read_text() == "new"
