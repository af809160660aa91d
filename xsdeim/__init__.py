"""Rebuild whole geophysical fields from a handful of sensors."""
