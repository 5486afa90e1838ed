"""Choose the rows to analyse, and account for the others."""
