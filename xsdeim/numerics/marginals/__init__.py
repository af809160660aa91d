"""The distribution of the field in one cell at one step, with any transform and bounds."""
