"""One Gaussian process in space and time: its covariance, its tuning, and kriging with it."""
