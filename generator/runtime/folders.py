"""Writing files so that nothing is lost: all or none of them, and never over a file that is not ours."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .deadline import signals_held
from .file_swaps import lies_within, recover, swap_in
from .notes import warn

MANIFEST = ".pricemaker.json"
ELSEWHERE = "Choose another place, or give --force to replace it."
Content = str | bytes
_SECONDS_OF_A_SWAP = 2


def safe_name(name: str) -> str:
    """As one part of a path."""
    return re.sub(r'[\x00-\x1f<>:"/\\|?*]+', "_", name)[:60].strip(". ") or "case"


def default_folder(name: str) -> Path:
    return Path("out", safe_name(name))


def default_beside_a_solve(name: str, command: str) -> Path:
    """The default folder, or a folder within it if it holds a solve that `command` would otherwise replace."""
    folder = default_folder(name)
    recover(folder)
    try:
        solved = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["form"] != "market"
    except (OSError, ValueError, KeyError, TypeError):
        solved = False
    return folder / command if solved else folder


class Manifest(NamedTuple):
    """What pricemaker wrote into a folder."""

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
    """One file, whole or not at all."""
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
