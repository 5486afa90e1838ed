"""What `ete` returns, with its summary and its report."""
