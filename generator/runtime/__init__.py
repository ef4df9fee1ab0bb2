"""Deadlines, signals, worker processes, and files that survive a kill."""
