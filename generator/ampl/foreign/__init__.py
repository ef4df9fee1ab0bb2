"""Models that users wrote in AMPL, in their own names: reading them, and writing their single-level forms."""
