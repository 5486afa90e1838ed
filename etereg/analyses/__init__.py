"""The analyses of a fit. Each is a short user of `etereg.estimation`."""
