"""Several companies that each answer the others' offers, until none gains."""
