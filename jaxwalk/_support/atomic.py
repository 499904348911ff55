"""Users' paths, and writing a file so that it is either whole or untouched."""

import contextlib
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

PARTIAL_SUFFIX = ".partial"
_LITTER = (".ds_store", "thumbs.db", "desktop.ini", ".directory", ".ipynb_checkpoints", ".gitkeep")
_LITTER_PREFIXES = ("._", ".nfs")


def user_path(path: str | os.PathLike) -> Path:
    """With `~` expanded. Unlike `Path.expanduser`, it lets a name such as `~draft.csv` be."""
    return Path(os.path.expanduser(path))


def is_litter(path: Path) -> bool:
    """Left by a file manager or an interrupted write. A folder of these alone counts as empty."""
    name = path.name.lower()
    return name in _LITTER or name.startswith(_LITTER_PREFIXES) or name.endswith(PARTIAL_SUFFIX)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a temporary path to write, which takes the place of `path` if all goes well.

    A link is followed and stays a link, and an existing file keeps its owners and mode where the
    system allows. A pipe or a device stays too, and is sent the contents once they are whole.
    """
    path = user_path(path)
    if path.exists() and not (path.is_file() or path.is_dir()):
        with tempfile.TemporaryDirectory() as folder:
            yield (whole := Path(folder, "contents"))
            with whole.open("rb") as source, path.open("wb") as stream:
                shutil.copyfileobj(source, stream)
        return
    path = Path(os.path.realpath(path))
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: name a file in a folder that exists.")
    # File systems limit a name's bytes, not its characters.
    stem = os.fsencode(path.name)[:100].decode(errors="ignore")
    partial = path.with_name(f".{stem}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        if path.exists():
            # Private from the first byte, in case the file that it replaces is.
            partial.touch(0o600)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            _copy_access(path.stat(), partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, new: Path) -> None:
    """As far as is allowed: network shares and FAT drives refuse both chown and chmod."""
    if hasattr(os, "chown"):
        for owners in [(-1, old.st_gid), (old.st_uid, -1)]:
            with contextlib.suppress(OSError):
                os.chown(new, *owners)
    mode = stat.S_IMODE(old.st_mode)
    if new.stat().st_gid != old.st_gid:
        # Another group gets only what everyone had.
        mode = mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with contextlib.suppress(OSError):
        os.chmod(new, mode)
