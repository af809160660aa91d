"""How optimal interpolation from the sites errs at the anchors: O = (C - KHC) + K E Kᵀ.

``site_gain`` is Kᵀ (site, anchor). E is a step's error at the sites, plus an ``omitted`` one that
all steps have.
"""

import numpy as np

from xsdeim.numerics.estimation.covariance.kriging import Gain, SourceError
from xsdeim.numerics.estimation.covariance.prior import Prior
from xsdeim.numerics.estimation.instruments.site_error import SiteError
from xsdeim.numerics.estimation.posterior.climate import Climate


class Interpolation:
    def __init__(self, climate: Climate, prior: Prior, omitted: SiteError) -> None:
        anchors = climate.anchors
        cross_covariance = prior.covariance.of(prior.sites, anchors.locations)
        self.site_gain = gain = prior.precision @ cross_covariance
        unexplained = anchors.climate - cross_covariance.T @ gain
        # Rounding must leave no error at a site that is known.
        sites = slice(anchors.n_sites)
        gain[:, sites] = np.arange(len(gain))[:, None] == climate.rows[sites]
        unexplained[sites] = unexplained[:, sites] = 0
        unexplained += self._passed_on(omitted)
        self._unexplained = (unexplained + unexplained.T) / 2

    def error(self, site_error: SiteError) -> np.ndarray:
        return self._unexplained + self._passed_on(site_error)

    def _passed_on(self, error: SiteError) -> np.ndarray:
        gain = self.site_gain[error.sites]
        return gain.T @ error.covariance @ gain


class LocalInterpolation:
    """In a vast network the patches give only the diagonal of O.

    Anchors lie much farther apart than sites, so their errors are independent where the sites
    report, and correlate as the climate does where none is near. With s as each anchor's share of
    the climate's variance, O is taken to be C ∘ ssᵀ off the diagonal, which has both limits.
    """

    def __init__(self, climate: Climate, prior: Prior, omitted: SourceError) -> None:
        self._climate = climate.anchors.climate
        self._gain = gain = Gain(prior.kriging, climate.anchors.locations)
        sites, weights = gain.matrix()
        self.site_gain = np.zeros((len(prior.sites), len(weights)))
        self.site_gain[sites] = weights.T
        self._unexplained = np.maximum(np.diag(self._climate) - gain.explained, 0)
        self._unexplained[gain.at_sources[0]] = 0
        self._unexplained += gain.passed_on(omitted)

    def error(self, site_error: SiteError) -> np.ndarray:
        variances = np.abs(self._unexplained + self._gain.passed_on(site_error))
        shares = np.minimum(variances / np.diag(self._climate), 1)
        covariance = self._climate * np.outer(shares, shares)
        np.fill_diagonal(covariance, variances)
        return covariance
