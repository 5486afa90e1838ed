"""``average_ete()``: the average effect in a principal stratum."""
