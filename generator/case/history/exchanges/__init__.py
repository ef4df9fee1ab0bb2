"""The exchanges' files as they are published, a module for each exchange. To add one, list its layouts here."""

from ...tables.text import File
from . import epex, jepx, omie
from .layout import Layout

LAYOUTS = (*jepx.LAYOUTS, *omie.LAYOUTS, *epex.LAYOUTS)
EXCHANGES = (jepx.JEPX, omie.OMIE, epex.EPEX)


def layout_of(file: File) -> Layout | None:
    return next((layout for layout in LAYOUTS if layout.fits(file)), None)
