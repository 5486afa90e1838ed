"""Turn the treatment, the outcome and the post-treatment variables into numbers."""
