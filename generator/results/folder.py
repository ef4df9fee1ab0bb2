"""Writing files so that nothing is lost: all or none of them, and never over a file that is not ours."""

import json
import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

from ..engines.deadline import signals_held
from ..errors import InputError

MANIFEST = ".pricemaker.json"
Content = str | bytes


def default_folder(name: str) -> Path:
    """`out/<name>`, with the name made safe as one part of a path."""
    return Path("out", re.sub(r'[\x00-\x1f<>:"/\\|?*]+', "_", name).strip(". ")[:60] or "case")


def default_beside_a_solve(name: str, command: str) -> Path:
    """The default folder, or a folder within it if it holds a solve that `command` would otherwise replace."""
    folder = default_folder(name)
    try:
        solved = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["form"] != "market"
    except (OSError, ValueError, KeyError, TypeError):
        solved = False
    return folder / command if solved else folder


def owned_files(folder: Path) -> set[str]:
    try:
        names = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))["files"]
        inside = folder.resolve()
        return {
            name
            for name in names
            if inside in (folder / name).parent.resolve().joinpath("_").parents
            and ".." not in PurePosixPath(name).parts
        }
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def check_writable(folder: Path, names: Iterable[str]) -> None:
    """Refuse before any work is done."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing}: this is a file, so {folder} cannot be a folder. Choose another place.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: this folder cannot be written to. Choose another place.")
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
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with signals_held(), tempfile.TemporaryDirectory(dir=folder, prefix=".staging-") as staging:
            for number, content in enumerate(staged.values()):
                Path(staging, f"new{number}").write_bytes(content.encode() if isinstance(content, str) else content)
            _swap(folder, Path(staging), list(staged), before - owned)
    except OSError as error:
        raise InputError(
            f"{error.filename or folder}: cannot be written ({error.strerror}). Nothing was changed."
        ) from None
    return folder


def _swap(folder: Path, staging: Path, new: list[str], stale: set[str]) -> None:
    old = [folder / name for name in [*new, *sorted(stale)] if (folder / name).is_file()]
    moves = [(path, staging / f"old{number}") for number, path in enumerate(old)]
    moves += [(staging / f"new{number}", folder / name) for number, name in enumerate(new)]
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            target.parent.mkdir(exist_ok=True)
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.rename(target, source)
        raise
    for parent in {(folder / name).parent for name in stale} - {folder}:
        if parent.is_dir() and not any(parent.iterdir()):
            parent.rmdir()


def write_file(path: Path, content: Content) -> Path:
    """One file, whole or not at all."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".staging-") as staging:
            Path(staging, "new").write_bytes(content.encode() if isinstance(content, str) else content)
            os.replace(Path(staging, "new"), path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Nothing was changed.") from None
    return path


def write_new(target: Path, files: Mapping[str, Content]) -> Path:
    """Files that the user will edit: they are never replaced, so no manifest claims them."""
    if present := [name for name in files if os.path.lexists(target / name)]:
        raise InputError(f"{target / present[0]}: this exists already, and is left as it is. Choose another place.")
    check_writable(target, [])
    for name, content in files.items():
        write_file(target / name, content)
    return target
