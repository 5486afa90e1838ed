"""Build the covariate matrix, for the fitted rows and for new ones."""
