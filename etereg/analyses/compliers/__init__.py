"""``complier_effect()``: the effect of taking the treatment, among compliers."""
