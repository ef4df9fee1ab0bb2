"""The steps that the library's functions and the add-ons share."""
