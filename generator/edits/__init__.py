"""What a user's templates change, and which proofs still hold under them."""
