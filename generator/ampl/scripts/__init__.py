"""A market that a user wrote in AMPL, from its script to its optimality conditions."""
