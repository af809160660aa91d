"""Chaotic test systems, as labelled and seeded trajectories.

The defaults are the parameters of Farazmand (2026), doi:10.1098/rspa.2025.0591.
"""

from xsdeim.systems._kuramoto_sivashinsky import kuramoto_sivashinsky
from xsdeim.systems._lorenz96 import lorenz96
from xsdeim.systems._rayleigh_benard import rayleigh_benard

__all__ = ["kuramoto_sivashinsky", "lorenz96", "rayleigh_benard"]
