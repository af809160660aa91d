"""The estimators that users can ask for."""

from dataclasses import dataclass

from xsdeim.numerics.checks import check_count, check_number


@dataclass(frozen=True)
class Reservoir:
    """Settings of the default estimator: echo state networks, blended with plain regressions.

    A value left ``None`` is chosen from the training record: ``size`` from its length, the
    others by cross-validation over blocks of time.

    Parameters
    ----------
    size : int, optional
        Neurons in each reservoir.
    spectral_radius : float, optional
        Largest eigenvalue magnitude of the recurrent weights.
    leak : float, optional
        Share of a neuron's state that is renewed at each step, in (0, 1].
    input_scale : float, optional
        Strength with which the scaled readings drive a neuron.
    ridge : float, optional
        Penalty on a reservoir's readout, per training step.
    n_reservoirs : int, default 3
        How many reservoirs to train and blend, with the best settings and their own random
        weights. Zero leaves only the regressions.
    calendar : bool, default True
        Use time of day and time of year, where the record covers two whole cycles.
    moving_averages : bool, default True
        Offer a regression on moving averages of the readings.
    published : bool, default False
        Follow the paper's recipe, which tunes and blends nothing; see `Reservoir.paper`.

    Examples
    --------
    >>> from xsdeim import Reservoir
    >>> Reservoir(size=300, leak=0.5).spectral_radius is None
    True
    """

    size: int | None = None
    spectral_radius: float | None = None
    leak: float | None = None
    input_scale: float | None = None
    ridge: float | None = None
    n_reservoirs: int = 3
    calendar: bool = True
    moving_averages: bool = True
    published: bool = False

    def __post_init__(self) -> None:
        check_count("n_reservoirs", self.n_reservoirs, minimum=0)
        if self.size is not None:
            check_count("size", self.size)
        if self.leak is not None:
            check_number("leak", self.leak, top=1)
        if self.input_scale is not None:
            check_number("input_scale", self.input_scale)
        for name in ("spectral_radius", "ridge"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), zero=True)
        tuned = (self.size, self.spectral_radius, self.leak, self.input_scale, self.ridge)
        if self.published and None in tuned:
            raise ValueError("The published recipe tunes nothing. Use Reservoir.paper(size).")

    @classmethod
    def paper(cls, size: int) -> "Reservoir":
        """The recipe of Farazmand (2026), which needs a long record and data of order one.

        One reservoir with 10 % of its connections, fed centred but unscaled and noise-free
        readings. The state that has seen the readings up to one step gives the estimate at
        the next.

        Parameters
        ----------
        size : int
            Neurons in the reservoir.

        Examples
        --------
        >>> from xsdeim import Reservoir
        >>> Reservoir.paper(200).spectral_radius
        0.99
        """
        return cls(
            size=size,
            spectral_radius=0.99,
            leak=0.5,
            input_scale=1.0,
            ridge=1e-12,
            n_reservoirs=1,
            calendar=False,
            moving_averages=False,
            published=True,
        )


@dataclass(frozen=True)
class LSTM:
    """Settings of an LSTM that corrects the linear estimate. Only training needs torch.

    Parameters
    ----------
    size : int, optional
        Hidden neurons. By default 32 to 128, by the length of the record.
    window : int, default 64
        Steps in each training sequence.
    learning_rate : float, default 0.01
        Adam's first step size, halved whenever progress stalls.
    max_epochs : int, default 150
        An epoch is 20 batches of 32 sequences.
    patience : int, default 10
        Stop after this many epochs without progress on the last fifth of the record.
    calendar : bool, default True
        Use time of day and time of year, where the record covers two whole cycles.

    Examples
    --------
    >>> from xsdeim import LSTM
    >>> LSTM(size=64).patience
    10
    """

    size: int | None = None
    window: int = 64
    learning_rate: float = 0.01
    max_epochs: int = 150
    patience: int = 10
    calendar: bool = True

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count("size", self.size)
        for name in ("window", "max_epochs", "patience"):
            check_count(name, getattr(self, name))
        check_number("learning_rate", self.learning_rate)
