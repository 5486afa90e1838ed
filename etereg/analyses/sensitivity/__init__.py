"""``sensitivity()``: bounds under unmeasured confounding."""
