"""The fields and their cells: what they look like, where they lie, and what they weigh."""
