"""From a formula and a table to a `Sample` of checked arrays."""
