"""``targeting()``: whom to treat first, and how many."""
