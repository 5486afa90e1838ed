"""From a `Sample` to cross-fitted `Nuisances`."""
