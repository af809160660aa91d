"""Widen the error bars where points keep differing from the forecast by more than they should.

The field has then left the conditions of its record, and the points tell less about their
surroundings than the covariance says. This is adaptive inflation, from the innovations alone.
"""

from dataclasses import dataclass

import numpy as np

# The past counts less by this factor at each step that has points.
_MEMORY = 0.98
# The points of one step are not independent, and count as this many at most.
_MOST_INDEPENDENT = 10
# A few wild points must not decide.
_LARGEST_SQUARE = 9.0
# The covariance itself counts as this many innovations of the expected size.
_PRIOR_COUNT = 10.0
# Mean squares up to this are the usual imperfection of a covariance, and change nothing.
_TOLERATED = 1.2
_STANDARD_ERRORS = 2.0


@dataclass(frozen=True)
class Surprise:
    """A running ``total`` of squared standardised innovations, and the ``count`` that it holds."""

    total: float = 0.0
    count: float = 0.0

    def updated(self, z_scores: np.ndarray) -> "Surprise":
        count = min(len(z_scores), _MOST_INDEPENDENT)
        mean = float(np.minimum(z_scores**2, _LARGEST_SQUARE).mean())
        return Surprise(_MEMORY * self.total + count * mean, _MEMORY * self.count + count)

    @property
    def inflation(self) -> float:
        """The factor on the variance that the innovations demand beyond doubt, and at least one."""
        count = self.count + _PRIOR_COUNT
        # The mean of n squared normal values has the relative standard error √(2/n).
        doubt = 1 + _STANDARD_ERRORS * (2 / count) ** 0.5
        return max(1.0, (self.total + _PRIOR_COUNT) / count / doubt / _TOLERATED)
