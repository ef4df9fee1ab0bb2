"""What the library does between checking its arguments and returning."""
