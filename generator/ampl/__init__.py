"""The model as text: reading it, evaluating it, deriving its conditions, and writing it."""
