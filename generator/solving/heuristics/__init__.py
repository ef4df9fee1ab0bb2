"""Ways to good offers. None proves anything."""
