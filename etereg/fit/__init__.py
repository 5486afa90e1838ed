"""The fitted sample, and the numbers that several analyses take from it."""
