"""The market as plain numbers, and what can be proved about it without a solver."""
