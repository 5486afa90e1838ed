"""Replace missing and censored values by completions that have the same mean given X and Z."""
