"""One submission for many scenarios, within the rules for steps."""
