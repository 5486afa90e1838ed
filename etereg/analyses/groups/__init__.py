"""``groups()``: the effect by score group. `etereg.fit.group_effects` estimates it."""
