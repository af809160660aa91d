"""From a model and labelled observations to the field, its error and the next state."""
