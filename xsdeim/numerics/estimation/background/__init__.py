"""The first stage: the estimate from the fixed sensors, and the size of its errors."""
