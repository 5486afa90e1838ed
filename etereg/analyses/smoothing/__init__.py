"""``smooth()``: the kernel-smoothed effect curve."""
