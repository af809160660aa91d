"""What points between the stations add to a map.

The stations' weights leave a part e of the field unseen. A point less the map at its place observes
e there, and the stations observe that it is zero at theirs. Each step is kriged on its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from xsdeim.numerics.gaussian_process.covariance import Covariance
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.observations import Observations
from xsdeim.numerics.gaussian_process.posterior import Kriged, Posterior
from xsdeim.numerics.terrain.sources import UNKNOWN_LEVEL, Sources


@dataclass(frozen=True)
class Between:
    """The ``posterior`` of e. The ``points`` are the distinct places that were observed."""

    stations: Sources
    points: Sources
    posterior: Posterior

    @classmethod
    def of(
        cls, stations: Sources, covariance: Covariance, places: np.ndarray, seen: Observations
    ) -> "Between":
        """Condition e on the residuals that were ``seen`` at points, and on zero at the stations.

        The residuals weigh rows of the ``places``, which must be distinct.
        """
        located, steps = stations.locate(places), np.unique(seen.steps)
        footprints, locations = seen.footprints.changed(
            seen.locations, lambda own: (own[0], located.numbers[own[1]], own[2])
        )
        seen = replace(seen, locations=locations, footprints=footprints)
        # A point at a station has been taken in there.
        seen = seen.take(seen.locations >= len(stations))
        zeros = np.zeros(len(steps) * len(stations))
        every = np.tile(np.arange(len(stations)), len(steps))
        at_stations = Observations(np.repeat(steps, len(stations)), every, zeros, zeros)
        both = Observations.concatenated([at_stations, seen]).merged()[0]
        own = replace(located, numbers=len(stations) + np.arange(len(places)))
        posterior = Posterior(
            replace(covariance, terms=(*covariance.terms, UNKNOWN_LEVEL)),
            Locations.concatenated([stations.locations, own]),
            both,
            first_uses=both.steps,
            last_uses=both.steps,
            is_counted=both.locations < len(stations),
        )
        return cls(stations, Sources(places, are_stations=True), posterior)

    def at(self, places: np.ndarray, steps: np.ndarray, *, with_variance: bool = False) -> Kriged:
        """Krige e to the ``places``. A place that is a station or a point shares its nugget."""
        n_stations, n_points = len(self.stations), len(self.points)
        located = self.stations.locate(places, n_stations + n_points)
        as_points = self.points.locate(places).numbers
        is_point = (as_points < n_points) & (located.numbers >= n_stations)
        located = replace(
            located, numbers=np.where(is_point, n_stations + as_points, located.numbers)
        )
        return self.posterior.krige(located, steps, with_variance=with_variance)
