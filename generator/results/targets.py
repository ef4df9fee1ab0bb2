"""What a run may replace. Changes, another case's result and the run's own input go only with `force`."""

import contextlib
import io
import json
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ..case.tables.workbook import CREATOR, is_workbook
from ..errors import InputError, quoted
from ..runtime.folders import ELSEWHERE, Manifest, changed_files, check_writable, digest_of, give_up_changes

SUMMARY_FILE = "summary.json"
REPORT_FILE = "report.html"
_QUICK_TO_REPEAT = ("clear", "render")
_STUDIES = ("sweep", "stress")
_GENERATOR = b'<meta name="generator" content="pricemaker">'
_SEAL = "<!-- sha256 {} -->\n"


class Origin(NamedTuple):
    """`Origin` holds the command behind a result, the name of its case, and the place from which that was read."""

    command: str
    name: str | None = None
    source: Path | str | None = None  # text is a place that is no path, such as a bundled case

    @classmethod
    def of(cls, summary: dict[str, Any], source: Path | str | None = None) -> "Origin":
        command = summary.get("command") or ("clear" if summary.get("form") == "market" else "solve")
        return cls(command, summary.get("case") or summary.get("market") or summary.get("company"), source)

    def seen_from(self, out: Path) -> "Origin":
        """Give the place from the result's own, so that the two can be moved together."""
        with contextlib.suppress(ValueError):  # on Windows, they may be on different drives
            if isinstance(self.source, Path):
                return self._replace(source=Path(os.path.relpath(self.source, out.resolve())).as_posix())
        return self._replace(source=self.source and str(self.source))


def claim(out: Path, origin: Origin, names: list[str], inputs: Iterable[object] = (), force: bool = False) -> None:
    """Refuse, before any work is done, to write a result over something that would be lost.

    `names` are the files that a folder will get. The `inputs` that are paths are what the run reads."""
    read = [Path(each).resolve() for each in (origin.source, *inputs) if isinstance(each, str | os.PathLike)]
    if is_workbook(out) and origin.command not in ("render", *_STUDIES):
        _claim_a_workbook(out, origin, read, force)
        return
    check_writable(out, names)
    manifest, folder = Manifest.of(out), out.resolve()
    replaced = [name for name in manifest.digests if name in names or origin.command not in (*_STUDIES, "report")]
    if changed := changed_files(out, replaced):
        if not force:
            raise InputError(f"{out / changed[0]}: this was changed since pricemaker wrote it. {ELSEWHERE}")
        give_up_changes(out, changed)
    if force or not replaced:
        return
    for name in replaced:
        if any((folder / name).is_relative_to(path) and not folder.is_relative_to(path) for path in read):
            raise InputError(f"{out / name}: this run reads it, and would replace it. {ELSEWHERE}")
    if origin.command not in (*_STUDIES, "report"):
        _check_origin(out, _origin_of_a_folder(out, manifest), origin)


def _origin_of_a_folder(folder: Path, manifest: Manifest) -> Origin:
    for study in (study for study in _STUDIES if f"{study}.csv" in manifest.digests):
        return Origin(study)
    if SUMMARY_FILE in manifest.digests:
        with contextlib.suppress(OSError, ValueError, AttributeError):
            return Origin.of(json.loads((folder / SUMMARY_FILE).read_text(encoding="utf-8")), manifest.source)
    return Origin("render")


def _check_origin(out: Path, held: Origin, new: Origin) -> None:
    new = new.seen_from(out)
    if held.command not in (new.command, *_QUICK_TO_REPEAT):
        raise InputError(
            f"{out}: it holds the result of `{held.command}`, which `{new.command}` would remove. {ELSEWHERE}"
        )
    ours, theirs = (new.source, held.source) if new.source and held.source else (new.name, held.name)
    if theirs is not None and ours != theirs:
        raise InputError(f"{out}: it holds the result of another case, {quoted(held.source or held.name)}. {ELSEWHERE}")


def _claim_a_workbook(out: Path, origin: Origin, read: list[Path], force: bool) -> None:
    check_writable(out.parent, [])
    if not out.exists():
        return
    try:
        with zipfile.ZipFile(out) as book:
            is_ours = CREATOR.encode() in book.read("docProps/core.xml") and b'name="summary"' in book.read(
                "xl/workbook.xml"
            )
            digest, _, stored = book.comment.decode(errors="replace").partition(" ")
            is_unchanged = digest == _digest_of_its_parts(book)
    except (OSError, KeyError, zipfile.BadZipFile):
        is_ours = False
    if not is_ours:
        raise InputError(
            f"{out}: this is not a result that pricemaker wrote, so it is not replaced. Choose another name."
        )
    if force:
        return
    if out.resolve() in read:
        raise InputError(f"{out}: this run reads it, and would replace it. {ELSEWHERE}")
    if not is_unchanged:
        raise InputError(f"{out}: this may have been changed since pricemaker wrote it. {ELSEWHERE}")
    _check_origin(out, Origin(*json.loads(stored)), origin)


def _digest_of_its_parts(book: zipfile.ZipFile) -> str:
    return digest_of(repr([(part.filename, part.CRC) for part in book.infolist()]))


def sealed_workbook(content: bytes, origin: Origin) -> bytes:
    """Add a comment to the archive, with its origin and a digest. No program keeps that true when it saves."""
    stream = io.BytesIO(content)
    with zipfile.ZipFile(stream, "a") as book:
        book.comment = f"{_digest_of_its_parts(book)} {json.dumps(origin)}".encode()
    return stream.getvalue()


def claim_a_page(path: Path, force: bool) -> None:
    """Refuse to write a report that stands alone over any other file, or over one that was changed."""
    if not path.exists():
        return
    content = b"" if path.is_dir() else path.read_bytes()
    if _GENERATOR not in content[:500]:
        raise InputError(
            f"{path}: this is not a report that pricemaker wrote, so it is not replaced. Choose another name."
        )
    page = content[: -len(_SEAL.format(digest_of("")))]
    if not force and content != page + _SEAL.format(digest_of(page)).encode():
        raise InputError(f"{path}: this may have been changed since pricemaker wrote it. {ELSEWHERE}")


def sealed_page(page: str) -> str:
    return page + _SEAL.format(digest_of(page))
