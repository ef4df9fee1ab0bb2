"""Ranges that are proved to keep an optimum: first from the data, then by bound tightening."""
