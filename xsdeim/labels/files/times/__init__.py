"""The times of a table: which columns tell them, and how they are written."""
