"""Recurrent networks from readings to coefficients: settings, training and running."""
