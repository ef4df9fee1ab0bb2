"""What can be proved about the ranges with LPs."""
