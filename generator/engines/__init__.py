"""The solvers, and the translation of a model into the matrix that they take."""
