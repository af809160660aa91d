"""The algebra of the first guess: the slow level, predictors, a background, and S-DEIM."""
