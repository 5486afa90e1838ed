"""The power and the expected strength of a study that is yet to be run."""
