"""One period of the bundled model, solved on arrays: a scan for one price, and branching on prices for a network."""
