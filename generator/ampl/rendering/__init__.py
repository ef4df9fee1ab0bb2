"""Templates and numbers in, AMPL text out."""
