"""What a user's templates change, and which proofs survive that."""
