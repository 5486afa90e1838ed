"""``describe_strata()``: the baseline covariates by score group."""
