"""Choices and defaults that the library and the command line share. This imports nothing, so `--help` stays quick."""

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
MODEL_SUFFIXES = (".mod", ".ampl")  # of a model that a user wrote in AMPL
