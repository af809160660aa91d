"""Observations that carry their own times and positions."""
