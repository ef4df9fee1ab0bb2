"""The files that a script may read: those in its own folder or below, once links are resolved."""

import re
from pathlib import Path, PureWindowsPath

from ...case.tables.text import read_text
from ...errors import InputError, did_you_mean, quoted
from ..language.statements import File

MOST_MEGABYTES = 50


def file_at(path: Path, name: str = "") -> File:
    if path.is_file() and path.stat().st_size > MOST_MEGABYTES * 1e6:
        raise InputError(f"{path.name}: it has more than the {MOST_MEGABYTES} MB that a file of AMPL may have.")
    return file_of(name or path.name, read_text(path))._replace(path=path)


def file_of(name: str, text: str) -> File:
    return File(name, re.sub(r"\r\n?", "\n", text) if "\r" in text else text)


def file_below(folder: Path, name: str, where: str) -> File:
    """Read a file that a script names. As on Windows, a backslash parts folders and letter case does not matter."""
    outside = InputError(
        f"{where}: {quoted(name)} is not in the script's folder or below, and no other file is read. Put it there, "
        "and name it by its path from there."
    )
    try:
        folder, path = folder.resolve(), Path(name.replace("\\", "/"))
        if PureWindowsPath(name).drive and not path.is_absolute():
            raise outside
        found = folder
        for part in path.parts:
            found = _in_any_case(found, part) if found.resolve().is_relative_to(folder) else found / part
        if not found.resolve().is_relative_to(folder):
            raise outside
        if not found.is_file():
            hint = did_you_mean(path.name, (each.name for each in folder.iterdir()))
            raise InputError(f"{where}: there is no file {quoted(name)} in the script's folder.{hint}")
    except (OSError, ValueError, RuntimeError) as error:  # a name that is too long or has a null, or a loop of links
        raise InputError(f"{where}: {quoted(name)} cannot be opened ({error}).") from None
    return file_at(found, found.resolve().relative_to(folder).as_posix())


def _in_any_case(folder: Path, name: str) -> Path:
    if (folder / name).exists() or not folder.is_dir():
        return folder / name
    alike = [each for each in folder.iterdir() if each.name.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else folder / name
