"""What points and other steps add to the estimate from the fixed sensors."""
