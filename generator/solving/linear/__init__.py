"""The search on any linear market, from its matrix alone."""
