"""The market as plain numbers, and its units."""
