"""Make a learner of the user's own estimator or statsmodels family."""
