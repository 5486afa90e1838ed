"""From `Nuisances` to an `Estimate`. This stage sees arrays only."""
