"""What the training record says about the field before any reading."""
