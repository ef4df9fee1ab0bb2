"""Networks in other tools' formats, as cases."""
