"""The command line. It parses and prints; heavy imports wait until a command runs."""
