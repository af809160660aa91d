"""First guesses from other sources: their smoothing, a regression on them, and their weight."""
