"""The names in a collection's folder, and the lock of its one writer."""

import errno
import fcntl
import os
import re
from pathlib import Path

DATABASE = "collection.sqlite"
_CHECKPOINT = re.compile(r"[0-9]{6,}\.index")
# What a killed save leaves, where the file system has no nameless files.
_DRAFT = re.compile(r"\.faiss-tq-[0-9]+\.tmp")


def is_collection(path: str | os.PathLike[str]) -> bool:
    """Whether a path is the folder of a collection, which may be damaged."""
    folder = Path(path)
    return folder.is_dir() and bool(checkpoint_numbers(folder) or (folder / DATABASE).exists())


def check_name(folder: Path) -> None:
    try:
        str(folder).encode()
    except UnicodeEncodeError:
        raise ValueError(f"the path {str(folder)!r} is not UTF-8, which FAISS needs") from None


def checkpoint_path(folder: Path, number: int) -> Path:
    return folder / f"{number:06d}.index"


def checkpoint_numbers(folder: Path) -> list[int]:
    names = filter(_CHECKPOINT.fullmatch, os.listdir(folder))
    return [int(name.removesuffix(".index")) for name in names]


def leftovers(folder: Path, checkpoint: int) -> list[Path]:
    """The files of replaced and unfinished checkpoints."""
    names = set(os.listdir(folder)) - {checkpoint_path(folder, checkpoint).name}
    return [folder / n for n in names if _CHECKPOINT.fullmatch(n) or _DRAFT.fullmatch(n)]


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Some file systems have no sync for folders.
            raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        os.close(descriptor)


def make(folder: Path) -> None:
    """Make a folder and its missing parents, so that they outlast a power cut."""
    if not folder.is_dir():
        make(folder.parent)
        folder.mkdir(exist_ok=True)
        sync(folder.parent)


class WriterLock:
    """A lock on the folder itself, which the system drops when its process dies."""

    def __init__(self, folder: Path) -> None:
        self._descriptor: int | None = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self.disown()
            if not isinstance(error, BlockingIOError):
                raise
            raise BlockingIOError(
                error.errno,
                f"the collection {folder} is locked by another writer, and it takes one at a time; "
                "close that one, or pass readonly=True",
            ) from None

    def release(self) -> None:
        if self._descriptor is not None:
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)
        self.disown()

    def disown(self) -> None:
        """Close this process's share, so that a forked child does not keep its parent's lock."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
