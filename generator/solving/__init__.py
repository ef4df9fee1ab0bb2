"""Finding the best offers, and the argument that they are the best."""
