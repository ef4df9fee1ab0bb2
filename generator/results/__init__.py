"""The answer as tables, and the folder that stores it."""
