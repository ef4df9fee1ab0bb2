"""When the company's plants run, and within which MW."""
