"""The company's stores in a market with one price, by price-quota curves (de la Torre and others, 2002)."""
