"""Rebuild whole geophysical fields from a handful of sensors.

Importing this package adds the ``.sdeim`` accessor to DataArrays and Datasets. The names below
are the public interface; every submodule but ``systems`` is internal.
"""

from importlib.metadata import version as _version

from xsdeim import systems
from xsdeim.accessor import SdeimAccessor
from xsdeim.analysis import Analysis
from xsdeim.basis import Basis, open_basis
from xsdeim.labels.points.sums import WeightedSums
from xsdeim.labels.readings.opening import open_readings
from xsdeim.labels.sites.lists import open_sites
from xsdeim.model import Model, open_model
from xsdeim.numerics.rnn.settings import LSTM, Reservoir
from xsdeim.storage.analyses import open_state

__all__ = [
    "LSTM",
    "Analysis",
    "Basis",
    "Model",
    "Reservoir",
    "SdeimAccessor",
    "WeightedSums",
    "open_basis",
    "open_model",
    "open_readings",
    "open_sites",
    "open_state",
    "systems",
]
__version__ = _version("xsdeim")
