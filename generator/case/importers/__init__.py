"""Other tools' networks as cases, a module for each."""
