"""S-DEIM: the estimate from the fixed sensors and their history, and the size of its errors."""
