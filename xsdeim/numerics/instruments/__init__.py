"""Real readings: their bias, noise and faults, and what they say about their sites."""
