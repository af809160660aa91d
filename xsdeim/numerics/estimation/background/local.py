"""S-DEIM with optimal interpolation in place of Θ⁺, which also reaches beyond the modes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsdeim.numerics.estimation.background.blend import Blend
from xsdeim.numerics.estimation.background.estimator import Estimator
from xsdeim.numerics.estimation.background.local_part import LocalError, LocalPart
from xsdeim.numerics.estimation.background.outages import Filled
from xsdeim.numerics.estimation.background.run import Run
from xsdeim.numerics.estimation.locations import Locations


@dataclass(frozen=True, kw_only=True)
class LocalEstimator(Estimator):
    """ũ = b + CHᵀw with the weights w = (HCHᵀ)⁻¹(ŝ - Hb).

    Here ŝ is the filtered field at the sites, and b the first guess that the ``blend`` gives.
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
    def n_filled(self) -> int:
        return 0

    @property
    def shares(self) -> dict[str, float]:
        blend = self.blend
        return {"linear": blend.linear, "history": blend.history, "direct": blend.direct}

    def inputs(self, readings: np.ndarray, filtered: np.ndarray) -> np.ndarray:
        return readings

    def fill(self, run: Run) -> Filled:
        readings = run.timeline.readings
        return Filled(np.where(np.isnan(readings), run.filtered_readings, readings), {})

    def fill_error(self, run: Run, step: int) -> np.ndarray:
        at, is_out = self.instruments.sites, np.isnan(run.timeline.readings[step])
        error = run.filtered.errors[step].dense(self.steady_state.blank_error.shape)
        if error.ndim == 1:
            return error[at] * is_out
        return error[np.ix_(at, at)] * np.outer(is_out, is_out)

    def direct(self, run: Run, steps: np.ndarray) -> np.ndarray:
        return run.climatology[steps] + _departure(run, steps, run.guesses.direct[steps])

    def sdeim(self, run: Run, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prior, climatology = self.prior, run.climatology[steps]
        linear, direct = run.guesses.linear[steps], run.guesses.direct[steps]
        departure = _departure(run, steps, self.blend.first_guess(climatology, linear, direct))
        at_sites, modes = run.filtered.anomalies[steps], prior.sites.modes.T
        weights = prior.weights(at_sites - departure @ modes)
        if not self.blend.direct:
            return climatology + departure, weights

        # Mix in the RNN's own estimate. Its misfit at a site is truncation or noise, and the site's
        # own cell gets the share that is truncation.
        share = self.blend.direct * (1 - run.history_lost[steps, None])
        of_the_rnn, truncation = direct - climatology, prior.sites.truncation + 1e-30
        trusted = truncation / (truncation + self.instruments.site_noise())
        return (
            climatology + departure + share * (of_the_rnn - departure),
            np.hstack([(1 - share) * weights, share * trusted * (at_sites - of_the_rnn @ modes)]),
        )

    def term_at(self, weights: np.ndarray, locations: Locations) -> np.ndarray:
        return self.term.at(weights, locations)

    def settled_variance(self, locations: Locations, truncation: np.ndarray) -> np.ndarray:
        return self.error.settled(locations, self.steady_state.error_of_a_step)

    @cached_property
    def error(self) -> LocalError:
        prior, steady = self.prior, self.steady_state
        return LocalError(
            prior.kriging,
            prior.error_scale,
            prior.anomaly_scale,
            self.blend,
            steady.lasting_error,
            steady.error_of_a_step if self.forecasts_outages else None,
        )


def _departure(run: Run, steps: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Coefficients less the climatology's, which fade as outages leave the sites unknown."""
    return (guess - run.climatology[steps]) * (1 - run.filtered.unknown[steps, None])
