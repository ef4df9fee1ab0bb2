"""Choices and defaults that the library and the command line share. No library is imported, so `--help` is quick."""

import os
import re
from pathlib import Path

FORMS = ("tight", "bigm", "mpec", "market")
SOLVED_FORMS = FORMS[:3]
ENGINES = ("auto", "ampl", "embedded")
GAP = 1e-4
TIME_LIMIT = 300.0
IMPORT_BID = 1000.0
IMPORT_STRATEGIC_SHARE = 0.25
SCENARIO_COUNT = 50
DEMAND_ERROR, PRICE_ERROR, OUTAGE_RATE, AVAILABILITY_ERROR = 0.03, 0.05, 0.03, 0.1
OBJECTS_BETWEEN_COLLECTIONS = 200_000  # Python's default scans our many small tuples far too often

# Offers from past days
WINDOW = 7
MAX_STEPS, QUANTITY_TICK = 10, 0.1  # what exchanges commonly take, where the case does not say

# Several companies
CONDUCTS = ("prices", "quantities")
STRATEGIC_SHARE = 0.05  # of the capacity, from which an owner is strategic by default

_OPENS_AS_AMPL = re.compile(
    rb"(?:\xef\xbb\xbf)?(?:\s|#[^\n]*|/\*.*?\*/)*+(?:reset\s*;|(?:set|param|var|model|include|option)\s+[^\s,;])", re.S
)


def holds_ampl(path: Path) -> bool:
    """Return whether a file is a model in AMPL, by its suffix or else by its first statement."""
    if path.suffix.lower() in (".mod", ".ampl", ".run"):
        return not os.path.isdir(path)
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        return bool(_OPENS_AS_AMPL.match(file.read(1_000_000)))
