"""Swapping a set of files so that a run killed halfway loses nothing.

New files are first written whole into a hidden folder, and then a journal that says where each goes. From that
moment the swap can be finished by anyone, so the next command that touches the folder does it.
"""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath

_PREFIX, _JOURNAL = ".staging-", "journal.json"


class WriteFailed(OSError):
    """Its file name is the one that the user knows, not that of a staged copy."""


def swap_in(folder: Path, files: Mapping[str, bytes], stale: Iterable[str] = ()) -> None:
    """All of it, or on an error none."""
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder, wait=True):
        _finish_all(folder)
        with _writing(folder / next(iter(files))):
            staging = Path(tempfile.mkdtemp(dir=folder, prefix=_PREFIX))
        try:
            for number, (name, content) in enumerate(files.items()):
                with _writing(folder / name):
                    (staging / f"new{number}").write_bytes(content)
            with _writing(folder):
                (staging / "draft").write_text(json.dumps({"new": list(files), "stale": sorted(stale)}))
                os.rename(staging / "draft", staging / _JOURNAL)
            _carry_out(folder, staging)
        finally:
            _discard(staging)


def recover(path: Path) -> None:
    """Finish what a killed run left undone at this file or folder, or in the folder above."""
    for folder in (path, path.absolute().parent):
        if os.path.isdir(folder) and os.access(folder, os.W_OK | os.R_OK) and _stagings(folder):
            with _locked(folder, wait=False) as alone:
                if alone:
                    _finish_all(folder)


def lies_within(folder: Path, name: str) -> bool:
    parents = (folder / name).parent.resolve().joinpath("_").parents
    return folder.resolve() in parents and ".." not in PurePosixPath(name).parts


def _stagings(folder: Path) -> list[Path]:
    return [path for path in folder.glob(f"{_PREFIX}*") if path.is_dir() and not path.is_symlink()]


def _finish_all(folder: Path) -> None:
    for staging in _stagings(folder):
        if (staging / _JOURNAL).is_file():
            _carry_out(folder, staging)
        _discard(staging)


def _discard(staging: Path) -> None:
    (staging / _JOURNAL).unlink(missing_ok=True)  # first, or it could be carried out with some files gone
    shutil.rmtree(staging)


def _carry_out(folder: Path, staging: Path) -> None:
    """It may be started again at any point, an undoing included."""
    journal = json.loads((staging / _JOURNAL).read_text())
    new = {name: staging / f"new{number}" for number, name in enumerate(journal["new"]) if lies_within(folder, name)}
    new = {name: staged for name, staged in new.items() if staged.exists()}
    stale = [name for name in journal["stale"] if lies_within(folder, name)]
    old = [name for name in [*new, *stale] if (folder / name).is_file()]
    moves = [(name, folder / name, staging / f"old{number}") for number, name in enumerate(old)]
    moves += [(name, staged, folder / name) for name, staged in new.items()]
    done: list[tuple[Path, Path]] = []
    try:
        for name, source, target in moves:
            with _writing(folder / name):
                target.parent.mkdir(parents=True, exist_ok=True)
                os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.rename(target, source)
        raise
    emptied = {folder / parent for name in stale for parent in PurePosixPath(name).parents} - {folder}
    for parent in sorted(emptied, reverse=True):  # the deepest first
        if parent.is_dir() and not any(parent.iterdir()):
            parent.rmdir()


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteFailed(error.errno, error.strerror, str(path)) from None


@contextlib.contextmanager
def _locked(folder: Path, wait: bool) -> Iterator[bool]:
    """Whether no live run is swapping here. The system drops the lock of one that was killed."""
    if os.name != "posix":
        yield True
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        alone = True
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:  # some network drives have no locks, and there nobody else is assumed
            alone = not isinstance(error, BlockingIOError)
        yield alone
    finally:
        os.close(handle)
