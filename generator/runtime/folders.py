"""Writing files so that nothing is lost: all or none of them, and never over a file that is not ours."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..errors import InputError
from .deadline import signals_held
from .file_swaps import lies_within, recover, swap_in

MANIFEST = ".pricemaker.json"
Content = str | bytes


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


def owned_files(folder: Path) -> set[str]:
    try:
        names = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))["files"]
        return {name for name in names if lies_within(folder, name)}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def check_writable(folder: Path, names: Iterable[str]) -> None:
    """Refuse before any work is done."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing}: this is a file, so {folder} cannot be a folder. Choose another place.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: this folder cannot be written to. Choose another place.")
    recover(folder)
    ours = owned_files(folder)
    foreign = [
        name for name in names if os.path.lexists(folder / name) and (name not in ours or (folder / name).is_dir())
    ]
    if foreign:
        raise InputError(
            f"{folder}: it holds {', '.join(foreign[:4])}, which pricemaker did not write and will not replace. "
            "Choose another folder."
        )


def replace_files(folder: Path, files: Mapping[str, Content], keep_others: bool = False) -> Path:
    """Put `files` in place of what an earlier run wrote there."""
    check_writable(folder, files)
    before = owned_files(folder)
    owned = set(files) | (before if keep_others else set())
    staged = {**files, MANIFEST: json.dumps({"files": sorted(owned)}, indent=1)}
    _write(folder, staged, before - owned)
    return folder


def write_file(path: Path, content: Content) -> Path:
    """One file, whole or not at all."""
    _write(path.parent, {path.name: content})
    return path


def _write(folder: Path, files: Mapping[str, Content], stale: Iterable[str] = ()) -> None:
    encoded = {name: content.encode() if isinstance(content, str) else content for name, content in files.items()}
    try:
        with signals_held():
            swap_in(folder, encoded, stale)
    except OSError as error:
        raise InputError(
            f"{error.filename or folder}: cannot be written ({error.strerror}). Nothing was changed."
        ) from None


def write_new(target: Path, files: Mapping[str, Content]) -> Path:
    """Files that the user will edit: they are never replaced, so no manifest claims them."""
    if present := [name for name in files if os.path.lexists(target / name)]:
        raise InputError(f"{target / present[0]}: this exists already, and is left as it is. Choose another place.")
    check_writable(target, [])
    _write(target, files)
    return target
