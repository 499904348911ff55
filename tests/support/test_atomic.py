"""Replacing a file keeps what the user had set up around it."""

import os
import stat
from pathlib import Path

import pytest

from jaxwalk._support.atomic import is_litter, replacing, user_path

posix = pytest.mark.skipif(os.name != "posix", reason="needs groups and pipes")


def write(path, text="new"):
    with replacing(path) as partial:
        partial.write_text(text)


def refuse(*_):
    raise PermissionError("Operation not permitted")


@pytest.fixture
def shared(tmp_path):
    """A file of another group than a new one would get."""
    path = tmp_path / "shared"
    path.write_text("old")
    groups = {*os.getgroups(), *[4321] * (os.getuid() == 0)} - {path.stat().st_gid}
    if not groups:
        pytest.skip("this user has one group")
    os.chown(path, -1, min(groups))
    path.chmod(0o664)
    return path


def test_a_drive_without_modes_is_written(tmp_path, monkeypatch):
    write(tmp_path / "file", "old")
    monkeypatch.setattr(os, "chmod", refuse)
    monkeypatch.setattr(os, "chown", refuse, raising=False)
    write(tmp_path / "file")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


@posix
def test_the_group_stays(shared):
    before = shared.stat()
    write(shared)
    assert (shared.stat().st_gid, shared.stat().st_mode) == (before.st_gid, before.st_mode)


@posix
def test_another_group_does_not_inherit_its_rights(shared, monkeypatch):
    monkeypatch.setattr(os, "chown", refuse)
    write(shared)
    assert stat.S_IMODE(shared.stat().st_mode) == 0o644


@posix
def test_a_pipe_is_written_into(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write(pipe)
    assert (os.read(reader, 10), pipe.is_fifo()) == (b"new", True)
    os.close(reader)


@pytest.mark.parametrize("name", ["濃" * 83 + ".npy", "x" + "é" * 125 + ".npy", "x" * 255])
def test_the_longest_names_are_written(name, tmp_path):
    write(tmp_path / name)
    assert (tmp_path / name).read_text() == "new"


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    write(Path("~/file"))
    assert (tmp_path / "file").read_text() == "new"
    assert user_path("data/~file") == Path("data/~file")


def test_litter_is_told_from_a_users_files(tmp_path):
    with replacing(tmp_path / "file") as partial:
        partial.touch()
    assert all(is_litter(Path(name)) for name in (".DS_Store", "._a.npz", "Thumbs.db", partial))
    assert not any(is_litter(Path(name)) for name in ("notes.txt", ".git", ".bashrc"))
