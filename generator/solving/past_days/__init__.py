"""Offers for a day that nobody has seen, from the days before it."""
