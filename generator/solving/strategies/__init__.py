"""The ways of solving a span. `search.choice` picks among them."""
