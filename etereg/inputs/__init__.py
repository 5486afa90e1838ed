"""Read the call: from a formula, a table and the options to a `Sample` of checked arrays."""
