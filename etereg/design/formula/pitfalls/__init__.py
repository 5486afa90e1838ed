"""Catch expressions that Python or a formula would read otherwise than meant."""
