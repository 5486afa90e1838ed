"""Least squares and logistic regression for many folds or bootstrap draws at once."""
