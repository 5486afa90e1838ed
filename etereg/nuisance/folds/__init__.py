"""Divide the rows into folds, and pool the levels that are too rare to cross-fit."""
