"""Speed and simulation studies. Run each from the project's root: python -m benchmarks.NAME."""
