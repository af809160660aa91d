"""S-DEIM with optimal interpolation in place of Θ⁺, which also reaches beyond the modes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsdeim.numerics.first_guess.sdeim.blend import Blend, trust_in_sites
from xsdeim.numerics.first_guess.sdeim.estimator import Estimator, StepInputs
from xsdeim.numerics.first_guess.sdeim.local_part import LocalError, LocalPart
from xsdeim.numerics.gaussian_process.locations import Locations


@dataclass(frozen=True, kw_only=True)
class LocalEstimator(Estimator):
    """ũ = b + CHᵀw with the weights w = (HCHᵀ)⁻¹(ŝ - Hb).

    Here ŝ is the kriged field at the sites, and b the first guess that the ``blend`` gives.
    With several patches each has its own weights, so a step carries ŝ - Hb in their place.
    """

    blend: Blend

    @cached_property
    def term(self) -> LocalPart:
        return LocalPart(self.prior.kriging)

    @property
    def n_weights(self) -> int:
        return len(self.prior.sites) * (2 if self.blend.direct else 1)

    @property
    def shares(self) -> dict[str, float]:
        blend = self.blend
        return {"linear": blend.linear, "history": blend.history, "direct": blend.direct}

    def inputs(self, readings: np.ndarray, kriged: np.ndarray) -> np.ndarray:
        return readings

    def direct(self, steps: StepInputs) -> np.ndarray:
        return steps.climatology + _departure(steps, steps.direct)

    def sdeim(self, steps: StepInputs) -> tuple[np.ndarray, np.ndarray]:
        prior, climatology, direct = self.prior, steps.climatology, steps.direct
        departure = _departure(steps, self.blend.first_guess(climatology, steps.linear, direct))
        at_sites, modes = steps.at_sites, prior.sites.modes.T
        weights = prior.weights(at_sites - departure @ modes)
        if not self.blend.direct:
            return climatology + departure, weights

        # Mix in the RNN's own estimate, and give each site's own cell a share of its misfit.
        share = self.blend.direct * (1 - steps.rnn_degradation)
        of_the_rnn, trusted = direct - climatology, trust_in_sites(self.sensors)
        return (
            climatology + departure + share * (of_the_rnn - departure),
            np.hstack([(1 - share) * weights, share * trusted * (at_sites - of_the_rnn @ modes)]),
        )

    def term_at(self, weights: np.ndarray, locations: Locations) -> np.ndarray:
        return self.term.at(weights, locations)

    def settled_variance(self, locations: Locations, truncation: np.ndarray) -> np.ndarray:
        return self.error.settled(locations)

    @cached_property
    def error(self) -> LocalError:
        return LocalError(self.sensors, self.blend)


def _departure(steps: StepInputs, guess: np.ndarray) -> np.ndarray:
    """Coefficients less the climatology's, which fade as outages leave the sites unknown."""
    return (guess - steps.climatology) * (1 - steps.unknown)
