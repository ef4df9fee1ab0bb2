"""An answer as tables, with its offers."""
