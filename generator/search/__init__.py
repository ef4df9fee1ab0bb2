"""Finding the best offers: trial clearings, bound tightening, decomposition and the MILP."""
