"""Which observations to withhold together, when a model is scored on them."""

import numpy as np

from xsdeim.numerics.gaussian_process.covariance import distances
from xsdeim.numerics.gaussian_process.locations import Locations, spread_out
from xsdeim.numerics.ridge import N_FOLDS

# Each fold costs one run of the model, so a larger network withholds several sensors at once.
_MOST_FOLDS_OF_SENSORS = 24
# Points are withheld in so many regions.
_N_BLOCKS = 40


def scattered_folds(sensors: Locations, most: int = _MOST_FOLDS_OF_SENSORS) -> np.ndarray:
    """Each sensor's fold. Those of one fold lie far apart, so each keeps its neighbours."""
    n_folds = min(len(sensors), most)
    points, folds = sensors.points, np.empty(len(sensors), int)
    # By fold and sensor, the distance to the fold's nearest member so far.
    nearest = np.full((n_folds, len(sensors)), np.inf)
    for sensor in range(len(sensors)):
        folds[sensor] = fold = nearest[:, sensor].argmax()
        nearest[fold] = np.minimum(nearest[fold], distances(points[[sensor]], points)[0])
    return folds


def block_folds(locations: Locations) -> np.ndarray:
    """Each location's fold. A fold is several compact regions, in all layers and at all times.

    Withheld one by one, a point would be given away by the next along its track, or its next pixel.
    """
    flat = Locations(**vars(locations) | {"layers": np.zeros_like(locations.layers)})
    every = np.arange(len(locations))
    centres = spread_out(flat, every[:0], every, _N_BLOCKS)
    return distances(flat.points, flat.points[centres]).argmin(axis=1) % N_FOLDS
