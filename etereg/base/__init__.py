"""What every results class inherits: coefficients, tests, saving and loading."""
