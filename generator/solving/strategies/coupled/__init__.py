"""Long subproblems that ramps or water join: windows improve the answer, and multipliers the bound."""
