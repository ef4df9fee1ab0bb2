"""What can be proved about the market with no solver."""
