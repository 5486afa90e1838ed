"""Read the user's table: its kind, the types of its columns, and their labels."""
