"""Choose the cells to measure."""
