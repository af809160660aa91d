"""Judge a model against a known field or withheld observations, and readings against the model."""
