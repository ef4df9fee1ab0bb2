"""AMPL text in; status, bound and values out."""
