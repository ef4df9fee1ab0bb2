"""Choices and defaults that the library and the command line share. This imports nothing, so `--help` stays quick."""

FORMS = ("tight", "bigm", "mpec", "market")
SOLVED_FORMS = FORMS[:3]
ENGINES = ("auto", "ampl", "embedded")
GAP = 1e-4
TIME_LIMIT = 300.0
IMPORT_BLOCKS = 4
IMPORT_BID = 1000.0
IMPORT_STRATEGIC_SHARE = 0.25
OBJECTS_BETWEEN_COLLECTIONS = 200_000  # Python's default scans our many small tuples far too often
