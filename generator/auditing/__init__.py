"""Checks of an answer and of a model."""
