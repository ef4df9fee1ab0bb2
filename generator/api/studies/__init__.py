"""Many runs at once: sweeps and stress tests."""
