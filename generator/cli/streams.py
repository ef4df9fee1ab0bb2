"""Standard streams that outlast their reader."""

import io
from typing import Any, TextIO


class _Stream(io.FileIO):
    label = ""
    _given_up = False

    def write(self, data: Any) -> int:
        """Once `head` has left, the rest is dropped: the command still ends its work, with its own exit code."""
        try:
            return len(data) if self._given_up else super().write(data)
        except OSError as error:
            self._given_up = True
            if isinstance(error, BrokenPipeError):
                return len(data)
            raise OSError(error.errno, error.strerror, self.label) from None


def forgiving(stream: TextIO, label: str) -> TextIO:
    """A name must not fail on a narrow code page either."""
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    if stream.isatty():
        stream.reconfigure(errors="replace")
        return stream
    raw = _Stream(stream.fileno(), "w", closefd=False)
    raw.label = label
    return io.TextIOWrapper(io.BufferedWriter(raw), stream.encoding, "replace", line_buffering=True)
