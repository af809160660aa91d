"""What a record says before any reading: the covariance's terms, and the scales of its errors."""
