"""How a field varies over short distances and with height, and how that is learnt.

Places are arrays (..., axis): the horizontal position, and last the height in km. For two places
that are d apart, at the heights z and z', the covariance is

    k = (1 + a x) exp(-x) (1 + b z z') + c z z',   with x = √(d² + s² (z - z')²) / ℓ.

The first factor runs from the exponential (a = 0) to the Matérn 3/2 function (a = 1). The term b
is a lapse rate that varies from place to place, and c one that a whole patch shares. Heights count
from the patch's mean. Only ratios matter to kriging, so the covariance has no unit.
"""

from dataclasses import dataclass

import numpy as np

# Keeps the matrix of places that coincide, such as a grid's row at the pole, from being singular.
_LEAST_NUGGET = 1e-7
# The members that are scored in tuning are this share of a patch, nearest to its centre.
_SCORED_SHARE = 0.25
_EVALUATIONS_PER_PARAMETER = 25
# For each parameter, its least, first and greatest value. Lengths count in the sources' spacing,
# and a stretch in spacings for each km of height.
_RANGES = {
    "length": (0.5, 6, 60),
    "roughness": (0.01, 0.3, 1),
    "nugget": (1e-4, 0.03, 10),
    "stretch": (0.01, 2, 30),
    "local_lapse": (0.003, 0.3, 30),
    "patch_lapse": (0.01, 1, 100),
}


@dataclass(frozen=True)
class Kernel:
    """The ``length`` ℓ, ``roughness`` 1 - a, ``stretch`` s, and the lapse rates' b and c.

    The ``nugget`` is the variance that each place has to itself.
    """

    length: float
    roughness: float
    nugget: float = _LEAST_NUGGET
    stretch: float = 0.0
    local_lapse: float = 0.0
    patch_lapse: float = 0.0

    @classmethod
    def tune(
        cls, places: np.ndarray, moments: np.ndarray, spacing: float, *, has_nugget: bool
    ) -> "Kernel":
        """The kernel that best predicts the inner members of some patches from the others.

        ``places`` is (patch, member, axis), nearest first. ``moments`` (patch, member, member) are
        the mean products of the members' values, about each step's mean over the patch.
        """
        from scipy.optimize import minimize

        names = ["length", "roughness", *["nugget"] * has_nugget]
        if places[..., -1].any():
            names += ["stretch", "local_lapse", "patch_lapse"]
        units = np.where(np.isin(names, ["length", "stretch"]), spacing, 1)
        least, first, greatest = np.log(np.array([_RANGES[name] for name in names]).T * units)
        pairs, n_members = Pairs(places, places), places.shape[1]
        scored = np.arange(max(1, int(_SCORED_SHARE * n_members)))

        def kernel(logs: np.ndarray) -> "Kernel":
            return cls(**dict(zip(names, np.exp(logs).tolist(), strict=True)))

        def loss(logs: np.ndarray) -> float:
            # Member i's error is (Λv)ᵢ / Λᵢᵢ, for the values v and the inverse Λ (Dubrule, 1983).
            rows = kernel(logs).inverse(pairs)[:, scored, :-1]
            rows = rows / rows[:, scored, scored][..., None]
            return float(np.einsum("pim,pim->", rows @ moments, rows))

        if n_members < 3:
            return kernel(first)
        options = {
            "maxfev": _EVALUATIONS_PER_PARAMETER * len(names),
            "initial_simplex": np.vstack([first, first + np.eye(len(names))]),
        }
        bounds = list(zip(least, greatest, strict=True))
        return kernel(minimize(loss, first, method="Nelder-Mead", bounds=bounds, options=options).x)

    def between(self, pairs: "Pairs") -> np.ndarray:
        """The covariances (patch, one, other), without the nugget."""
        x = np.sqrt(pairs.squared_distance + self.stretch**2 * pairs.squared_rise) / self.length
        near = (1 + (1 - self.roughness) * x) * np.exp(-x)
        if not self.patch_lapse:
            return near
        return near + (self.local_lapse * near + self.patch_lapse) * pairs.height_product

    def variance(self, heights: np.ndarray) -> np.ndarray:
        return 1 + self.nugget + (self.local_lapse + self.patch_lapse) * heights**2

    def inverse(self, pairs: "Pairs") -> np.ndarray:
        """The inverse (patch, member + 1, member + 1) of the ordinary kriging system.

        Its last row and column make the weights add up to one.
        """
        covariance = self.between(pairs)
        system = np.pad(covariance, [(0, 0), (0, 1), (0, 1)], constant_values=1)
        members = np.arange(covariance.shape[1])
        system[:, members, members] += self.nugget
        system[:, -1, -1] = 0
        return np.linalg.inv(system)

    def frequencies(self, n_axes: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Wave vectors (axis, wave) from the spectrum of the first factor, for random fields.

        The spectra of its two ends are Student's t distributions with 1 and 3 degrees of freedom.
        """
        freedom = np.where(rng.random(count) < self.roughness, 1, 3)
        vectors = rng.standard_normal((n_axes, count)) / np.sqrt(rng.chisquare(freedom))
        vectors[-1] *= self.stretch
        return vectors / self.length


class Pairs:
    """What a kernel needs of two sets of places (patch, place, axis), as (patch, one, other)."""

    def __init__(self, one: np.ndarray, other: np.ndarray) -> None:
        offsets = (one[..., :, None, n] - other[..., None, :, n] for n in range(one.shape[-1] - 1))
        self.squared_distance = sum(np.square(each, out=each) for each in offsets)
        self.squared_rise = self.height_product = 0.0
        if one[..., -1].any() or other[..., -1].any():
            heights, others = one[..., :, None, -1], other[..., None, :, -1]
            self.squared_rise, self.height_product = (heights - others) ** 2, heights * others


def waves(places: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Random Fourier features (feature, place). Standard normal amplitudes give unit variance."""
    phases = (places @ frequencies).T
    return np.vstack([np.cos(phases), np.sin(phases)]) / np.sqrt(len(phases))
