"""The AMPL that templates may use, read into a structure."""
