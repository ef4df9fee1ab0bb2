"""The strategies that solve a subproblem. `choice` picks among them."""
