"""One submission for many scenarios. The core never imports this."""
