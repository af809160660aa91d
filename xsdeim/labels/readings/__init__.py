"""Observations in every form, as arrays on the steps and sensors of a model."""
