"""The audit of a single-level model that was written or edited by hand, against its market."""
