"""Parse the formula, and evaluate its expressions on the table."""
