"""Writing files so that nothing is lost: all or none of them, and never over a file that is not ours.

New files are first written whole into a hidden folder, and then a journal that says where each goes. From that
moment the swap can be finished by anyone, so the next command that touches the folder does it.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..errors import InputError, warn
from .deadline import signals_held

_PREFIX, _JOURNAL = ".staging-", "journal.json"
MANIFEST = ".pricemaker.json"
ELSEWHERE = "Choose another place, or give --force to replace it."
Content = str | bytes
_SECONDS_OF_A_SWAP = 2


class WriteFailed(OSError):
    """A write has failed. The file name is the one that the user knows, and not that of a staged copy."""


def swap_in(folder: Path, files: Mapping[str, bytes], stale: Iterable[str] = ()) -> None:
    """Swap in all of these files, or on an error none."""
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
    """Carry out a staged swap. It may be started again at any point, an undoing included."""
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
    """Yield whether no live run is swapping here. The system drops the lock of one that was killed."""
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


def safe_name(name: str) -> str:
    """Return a name as one part of a path."""
    return re.sub(r'[\x00-\x1f<>:"/\\|?*]+', "_", name)[:60].strip(". ") or "case"


def default_folder(name: str) -> Path:
    return Path("out", safe_name(name))


def default_beside_a_solve(name: str, command: str) -> Path:
    """Return the default folder, or a folder within it if it holds a solve that `command` would otherwise replace."""
    folder = default_folder(name)
    recover(folder)
    try:
        solved = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["form"] != "market"
    except (OSError, ValueError, KeyError, TypeError):
        solved = False
    return folder / command if solved else folder


class Manifest(NamedTuple):
    """`Manifest` holds what pricemaker wrote into a folder."""

    digests: dict[str, str | None]  # by file. An earlier release kept none
    source: str | None = None  # the case's place, from this folder

    @classmethod
    def of(cls, folder: Path) -> "Manifest":
        try:
            stored = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
            names, digests = [name for name in stored["files"] if lies_within(folder, name)], stored.get("sha256", {})
            return cls({name: digests.get(name) for name in names}, stored.get("source"))
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return cls({})

    def text(self) -> str:
        return json.dumps({"files": sorted(self.digests), "sha256": self.digests, "source": self.source}, indent=1)


def digest_of(content: Content) -> str:
    return hashlib.sha256(_encoded(content)).hexdigest()


def _encoded(content: Content) -> bytes:
    return content.encode() if isinstance(content, str) else content


def changed_files(folder: Path, names: Iterable[str]) -> list[str]:
    """Return those of these files that pricemaker wrote, and that are no longer as it wrote them."""
    digests = Manifest.of(folder).digests

    def has_changed(name: str) -> bool:
        if digests[name] is None:
            return (folder / name).stat().st_mtime > (folder / MANIFEST).stat().st_mtime + _SECONDS_OF_A_SWAP
        return digest_of((folder / name).read_bytes()) != digests[name]

    return [name for name in names if name in digests and (folder / name).is_file() and has_changed(name)]


def give_up_changes(folder: Path, names: list[str]) -> None:
    """Record these files as they now are, so that the next write replaces them."""
    manifest = Manifest.of(folder)
    now = {name: digest_of((folder / name).read_bytes()) for name in names}
    _write(folder, {MANIFEST: manifest._replace(digests=manifest.digests | now).text()})


def check_writable(folder: Path, names: Iterable[str]) -> None:
    """Refuse before any work is done."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing}: this is a file, so {folder} cannot be a folder. Choose another place.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: this folder cannot be written to. Choose another place.")
    recover(folder)
    ours = Manifest.of(folder).digests
    foreign = [
        name for name in names if os.path.lexists(folder / name) and (name not in ours or (folder / name).is_dir())
    ]
    if foreign:
        raise InputError(
            f"{folder}: it holds {', '.join(foreign[:4])}, which pricemaker did not write and will not replace. "
            "Choose another folder."
        )


def replace_files(
    folder: Path, files: Mapping[str, Content], keep_others: bool = False, source: str | None = None
) -> Path:
    """Put `files` in place of what an earlier run wrote there.

    A run has checked for changes before its work. A file that was changed since then is kept under another name."""
    check_writable(folder, files)
    before, digests = Manifest.of(folder), {name: digest_of(content) for name, content in files.items()}
    after = Manifest(before.digests | digests, before.source) if keep_others else Manifest(dict(digests), source)
    stale, kept = before.digests.keys() - after.digests.keys(), dict[str, Content]()
    for name in changed_files(folder, [*files, *stale]):
        content = (folder / name).read_bytes()
        kept[aside := f"{name}.changed-{digest_of(content)[:8]}"] = content
        warn(f"{folder / name} was changed during this run. That version is now {aside}.")
    _write(folder, {**files, **kept, MANIFEST: after.text()}, stale)
    return folder


def write_file(path: Path, content: Content) -> Path:
    """Write one file, whole or not at all."""
    _write(path.parent, {path.name: content})
    return path


def _write(folder: Path, files: Mapping[str, Content], stale: Iterable[str] = ()) -> None:
    encoded = {name: _encoded(content) for name, content in files.items()}
    try:
        with signals_held():
            swap_in(folder, encoded, stale)
    except OSError as error:
        raise InputError(
            f"{error.filename or folder}: cannot be written ({error.strerror}). Nothing was changed."
        ) from None


def write_new(target: Path, files: Mapping[str, Content], force: bool = False, belonging: Iterable[str] = ()) -> Path:
    """Write files that the user will edit, so no manifest claims them.

    Only `force` replaces them. It also takes away the others `belonging` to them, which would be read with them."""
    present = [name for name in dict.fromkeys([*files, *belonging]) if os.path.lexists(target / name)]
    if present and not force:
        raise InputError(f"{target / present[0]}: this exists already, and is left as it is. {ELSEWHERE}")
    check_writable(target, [])
    _write(target, files, set(present) - set(files))
    return target
