"""Kriging from a fixed network, which keeps its factorisations from step to step."""
