"""A fitted model: from sensor readings to whole fields."""

import copy
from typing import Any

import xarray as xr

from xsdeim import storage
from xsdeim.analysis import Analysis
from xsdeim.basis import Basis
from xsdeim.contents.model import ModelContents
from xsdeim.contents.profiles import series_at_sensors
from xsdeim.contents.targets import OnGrid, plan_chunks
from xsdeim.design.additions import place_further
from xsdeim.design.impact import impact
from xsdeim.display.formatting import summarise_model
from xsdeim.display.progress import stages
from xsdeim.estimating.marginals import Marginals
from xsdeim.estimating.results.calls import analyse, forecast
from xsdeim.estimating.results.chances import ask_probability, ask_quantiles
from xsdeim.fitting.add_sensors import add_sensors
from xsdeim.fitting.calibrate import calibrate
from xsdeim.labels.files.times.stamps import times_coordinate
from xsdeim.labels.grid.decoding.fields import Data
from xsdeim.labels.time.coordinate import Times
from xsdeim.numerics.checks import check_count
from xsdeim.plot import ModelPlots
from xsdeim.scoring.evaluate import evaluate
from xsdeim.scoring.screen import screen_readings
from xsdeim.scoring.validate import validate


class Model:
    """A basis, its sensors and a trained estimator. Made by ``.sdeim.fit`` or `open_model`.

    A model is immutable, and holds no running state.

    Examples
    --------
    >>> import xsdeim
    >>> field = xsdeim.systems.lorenz96(500)
    >>> model = field[:400].sdeim.fit(n_modes=20, n_sensors=10)
    >>> model.reconstruct(model.observe(field[400:])).shape
    (100, 40)
    """

    def __init__(self, contents: ModelContents) -> None:
        self._contents = contents

    def __repr__(self) -> str:
        return summarise_model(self._contents).text()

    def _repr_html_(self) -> str:
        return summarise_model(self._contents).html()

    @property
    def basis(self) -> Basis:
        """The POD basis."""
        return Basis(self._contents.basis)

    @property
    def sensors(self) -> xr.Dataset:
        """Where to measure, along ``sensor``; see `Basis.place_sensors` and `calibrate`."""
        return self._contents.all_sensors.table.copy(deep=True)

    @property
    def summary(self) -> dict[str, Any]:
        """What `fit` chose, and in "cross_validated_error" each method's mean relative error.

        For stations alone, that is the error at withheld stations. "covariates" has the share of
        the RMSE at withheld places that each removes.
        """
        return copy.deepcopy(self._contents.summary)

    @property
    def warm_state(self) -> xr.Dataset:
        """The state at the end of the training record, for readings that directly follow it."""
        return self._contents.warm_state.copy(deep=True)

    @property
    def plot(self) -> ModelPlots:
        """Pictures: ``sensors``, ``stations``, ``spectrum``, ``modes``, and more."""
        return ModelPlots(self._contents)

    def observe(self, field: Data) -> xr.DataArray:
        """What the sensors would read in a field. Lazy on dask, and reads only their chunks.

        Parameters
        ----------
        field : DataArray or Dataset
            On the training grid.

        Returns
        -------
        DataArray
            Along time and ``sensor``, in the model's units. If a Dataset's time bounds put its
            stamps in other steps, they come along as ``<time>_interval_start`` and ``_end``.
        """
        network = self._contents.all_sensors
        return network.label(series_at_sensors(self._contents.terrain, network, field))

    def resample(self, readings: Any, how: str = "mean", min_share: float = 0.5) -> xr.DataArray:
        """Put faster or irregular readings on the model's steps and stamps.

        Parameters
        ----------
        readings : DataArray, Dataset or DataFrame
            Each station may have its own rate. Fill codes are left out.
        how : {"mean", "min", "max", "sum", "nearest"}, default "mean"
            What the grid's values are of their step. "nearest" suits snapshots. "sum" does not
            make up for missing readings, so use it with ``min_share=1``.
        min_share : float, default 0.5
            A step is NaN where a station has less than this share of its usual readings.

        Returns
        -------
        DataArray
            Along time and ``sensor``, in the model's units.

        Examples
        --------
        >>> import xarray as xr, xsdeim
        >>> field = xsdeim.systems.lorenz96(2400)
        >>> field["time"] = xr.date_range("2000", periods=2400, freq="h")
        >>> model = field.resample(time="6h").mean().sdeim.fit(20, 10)
        >>> model.resample(model.observe(field)).shape
        (400, 10)
        """
        self._contents.require_sensors("resample for")
        return self._contents.all_sensors.resample(readings, how, min_share)

    def calibrate(
        self, readings: Any, field: Data | None = None, *, predictors: Any = None
    ) -> "Model":
        """Learn each sensor's bias and noise from its past readings.

        Parameters
        ----------
        readings : DataArray, Dataset or DataFrame
            Stations may start late, stop, or be absent. Faults are left out.
        field : DataArray or Dataset, optional
            The true field at some or all of their times. Other steps are judged by how well the
            stations agree with each other and the climatology.
        predictors
            As for `analyse`.

        Returns
        -------
        Model
            A new model, which weighs each sensor by its noise and screens its readings. Its
            `sensors` gain ``bias`` (reading less field), ``noise`` and ``n_readings``. Stream
            states of the old model do not fit it.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(400)
        >>> model = field.sdeim.fit(20, 10)
        >>> calibrated = model.calibrate(model.observe(field) + 2, field)
        >>> round(float(calibrated.sensors.bias.mean()), 1)
        2.0
        """
        self._contents.require_sensors("calibrate")
        with stages(1, None) as begin:
            begin("calibrating")
            return Model(calibrate(self._contents, readings, field, predictors))

    def add_sensors(self, readings_or_sites: Any) -> "Model":
        """Take in further stations, without the record and without a refit.

        They are observations for the posterior, as points are, so only ``method="sdeim"`` uses
        them. Stream states of this model go on with the new one.

        Parameters
        ----------
        readings_or_sites : DataArray, Dataset, DataFrame, dict or path
            Readings with positions, on which the new stations are calibrated. Those of the other
            stations help with that. Or a list of sites, as for ``sensors`` in ``.sdeim.fit``.
            Stations that the model already has are left as they are.

        Returns
        -------
        Model
            A new model, whose `sensors` end with the new ones. Readings may leave those out.

        Examples
        --------
        >>> import xsdeim
        >>> model = xsdeim.systems.lorenz96(400).sdeim.fit(sensors={"site": [0, 10, 20]})
        >>> model.add_sensors({"site": [30]}).sensors.site.values.tolist()
        [0, 10, 20, 30]
        """
        return Model(add_sensors(self._contents, readings_or_sites))

    def impact(self, target: Any = None, *, at: Any = None) -> xr.Dataset:
        """What losing each sensor would cost, while the others stay.

        Of two sensors that stand in for each other, each has little impact. To drop several, use
        `Basis.place_sensors` with ``candidates``.

        Parameters
        ----------
        target : DataArray or dict of them, optional
            As for `Basis.place_sensors`. By default the whole field.
        at : DataFrame, path, dict, DataArray or Dataset, optional
            The places that are to be known, as for `analyse`. A ``target`` then lies on these.

        Returns
        -------
        Dataset
            Along ``sensor``: ``impact``, the rise in the RMSE of the target or the field, in its
            units. It is laid out as ``expected_error`` is.

        Examples
        --------
        >>> import xsdeim
        >>> model = xsdeim.systems.lorenz96(400).sdeim.fit(20, 10)
        >>> bool((model.impact().impact > 0).all())
        True
        """
        return impact(self._contents, target, at)

    def place_sensors(
        self,
        n_sensors: int,
        *,
        candidates: Any = None,
        at: Any = None,
        target: Any = None,
        noise: Any = None,
        min_distance: float | None = None,
    ) -> xr.Dataset:
        """Choose where to add sensors. Each goes where it lowers the kriging variance most.

        Parameters
        ----------
        n_sensors : int
            How many to add.
        candidates : DataFrame, path, dict or Dataset, optional
            Sites to choose among, which keep their labels. By default the model's cells, or for a
            model of stations alone the places of ``at``.
        at : DataFrame, path, dict, DataArray or Dataset, optional
            The places that are to be known, as for `analyse`. By default the model's cells, or for
            a model of stations alone the candidates.
        target : DataArray or dict of them, optional
            Weights or a mask on those places, such as a catchment. Their mean is then to be known.
        noise : float, dict, Series or DataArray, optional
            That of the new sensors, as for ``.sdeim.fit``. By default that of a typical one.
        min_distance : float, optional
            As for `Basis.place_sensors`.

        Returns
        -------
        Dataset
            The new sites along ``sensor``, by usefulness, for `add_sensors`. ``expected_error`` is
            the RMSE with those up to each one, in the field's units.

        Examples
        --------
        >>> import xsdeim
        >>> model = xsdeim.systems.lorenz96(400).sdeim.fit(sensors={"site": [0, 5, 10]})
        >>> bool((model.place_sensors(2).site > 10).all())
        True
        """
        return place_further(self._contents, **_arguments(locals()))

    def screen(
        self,
        readings: Any,
        state: xr.Dataset | None = None,
        *,
        predictors: Any = None,
        background: Any = None,
    ) -> xr.Dataset:
        """Flag fill codes, stuck sensors, spikes and jumps, using no later readings.

        Parameters
        ----------
        readings : DataArray, Dataset or DataFrame
            As for `analyse`.
        state : Dataset, optional
            The state that these readings continue.
        predictors, background
            As for `analyse`. A jump that they show too is no fault.

        Returns
        -------
        Dataset
            Along time and ``sensor``: ``flag``, which is 0 for a good reading and has CF's
            ``flag_meanings``; the reading ``expected`` from the other sensors and the past; and
            the ``z_score`` of the difference.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(400)
        >>> model = field[:350].sdeim.fit(20, 10)
        >>> readings = model.observe(field[350:]).copy()
        >>> readings[20, 3] = -999
        >>> int(model.screen(readings).flag[20, 3])
        2
        """
        return screen_readings(self._contents, readings, state, predictors, background)

    def validate(
        self,
        readings: Any = None,
        *,
        screen: bool | None = None,
        points: Any = None,
        predictors: Any = None,
        background: Any = None,
        as_new: bool = False,
    ) -> xr.Dataset:
        """Score the model where there is no true field, by withholding observations.

        Each station is withheld at all steps, and compared with what `reconstruct` gives without
        it. Beyond 24 stations, several distant ones are withheld at once. Use readings that the
        calibration did not see.

        Parameters
        ----------
        readings : DataArray, Dataset or DataFrame
            As for `analyse`.
        screen : bool, optional
            As for `analyse`. Flagged observations are scored apart.
        points : DataFrame, path, Dataset or DataArray, optional
            Score these in place of the stations. They are withheld in blocks of space, at all
            times, and predicted from the other points and any readings.
        predictors, background
            As for `analyse`.
        as_new : bool, default False
            False keeps what the model has learnt of a withheld station, and so scores the filling
            of its gaps. True withholds its history too, and so scores the map at a new place.

        Returns
        -------
        Dataset
            Along ``sensor``: ``rmse`` and ``bias`` of reading less prediction, which include the
            station's own noise; the share of readings in the 90 % interval, ``coverage``;
            ``climatology_rmse``, the score without any station; and ``n_readings``. These omit
            the ``n_screened`` flagged readings, and ``rmse_with_screened`` has all but the
            impossible ones. With ``points``, each score is one number, or one for each
            ``variable`` of a Dataset. With ``as_new``, each reading's ``prediction`` and its
            ``standard_error`` lie along time.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(500)
        >>> model = field[:400].sdeim.fit(n_sensors=30)
        >>> scores = model.validate(model.observe(field[400:])).mean()
        >>> bool(scores.rmse < scores.climatology_rmse)
        True
        """
        return validate(
            self._contents, readings, screen, points, predictors, background, as_new=as_new
        )

    def climatology(self, times: Any, *, chunks: Any = None) -> Any:
        """The field expected without readings: the mean, and any cycles that predict well.

        Parameters
        ----------
        times : array-like or scalar
            Of the training data's kind. Dates may be text.
        chunks : dict, int, "auto" or False, optional
            As for `analyse`.

        Returns
        -------
        DataArray or Dataset
            Labelled like the training data, on these times.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(400)
        >>> field.sdeim.fit(20, 10).climatology(field.time[:3]).shape
        (3, 40)
        """
        contents = self._contents
        grid, clock = contents.grid, contents.network.clock
        coords = times_coordinate(times, grid, clock)
        sizes = dict(coords.sizes)
        stamps = Times.of(coords, grid.time_dim, coords[grid.time_dim].size, distinct=False)
        seasons = clock.seasons_at(stamps)
        seasons = seasons.reshape(*sizes.values(), seasons.shape[1])
        plan = plan_chunks(
            contents.basis, sizes, contents.chunks, contents.basis.modes.is_lazy, chunks
        )
        marginals = Marginals.at(contents, seasons, OnGrid(contents.basis, grid, plan))
        return grid.label(marginals.means(), list(sizes), coords)

    def analyse(
        self,
        readings: Any = None,
        *,
        state: xr.Dataset | None = None,
        method: str = "sdeim",
        chunks: Any = None,
        screen: bool | None = None,
        points: Any = None,
        causal: bool = True,
        at: Any = None,
        target: Any = None,
        predictors: Any = None,
        background: Any = None,
    ) -> Analysis:
        """Take in observations, for the field, its uncertainty and the next state.

        By default each step uses only the observations up to it.

        Parameters
        ----------
        readings : DataArray, Dataset or DataFrame
            Matched to the sensors by label, NaN where one is out. They are read at once.
        state : Dataset, optional
            An earlier `Analysis.state`, or `warm_state`, for readings that continue it. If they
            have no steps, as in a file with a header and no rows, the state stays as it is.
        method : {"sdeim", "direct", "linear", "qdeim"}, default "sdeim"
            "sdeim" uses history, and follows each reading as far as its noise allows. "direct" is
            the RNN's estimate within the modes, "linear" a regression on the current
            readings, and "qdeim" the least-norm interpolation through them.
        chunks : dict, int, "auto" or False, optional
            Chunks of the result, or False for numpy. By default it is dask-backed if the
            training data, the readings, the points or a source were.
        screen : bool, optional
            True treats the readings that `screen` flags as outages, and False uses all. By default
            a calibrated model screens, and any other drops only impossible values.
        points : DataFrame, path, Dataset, DataArray, WeightedSums or list of them, optional
            Observations with their own times and positions, and optionally ``noise``: a table, a
            CF point or trajectory Dataset, or a field with gaps. They may lie between levels. With
            CF bounds, a ``radius`` in km or the two ends of a link they are means over areas or
            along paths. With time bounds, or ``time_start`` and ``time_end``, they are means over
            time. Without readings, the result has the steps that they span.
        causal : bool, default True
            False also uses later observations.
        at : DataFrame, path, dict, DataArray or Dataset, optional
            Other places than the model's cells. For a table of sites the result is along
            ``station``, and else on the given grid. Heights come from whatever is an elevation by
            its name or ``standard_name``. Depths, heights or pressures between the model's levels
            are interpolated.
        target : DataArray or dict of them, optional
            Weights or a mask on the grid, or on that of ``at``, as for `Basis.place_sensors`. The
            results are then those of that weighted mean, along ``target`` for a dict.
        predictors : DataArray, Dataset or list of them, optional
            The sources that the model was fitted with, at these times. Steps that lack any are
            estimated without it, with a warning. Without observations, the result has their steps.
        background : DataArray or Dataset, optional
            A first guess of the field itself, on any grid, for some or all cells and steps. It
            counts as far as the observations so far bear it out.

        Returns
        -------
        Analysis
            Its results are computed when they are asked for.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(410)
        >>> model = field[:400].sdeim.fit(20, 10)
        >>> analysis = model.analyse(model.observe(field[400:]))
        >>> analysis.probability(above=5).shape
        (10, 40)
        """
        return Analysis(analyse(self._contents, **_arguments(locals())))

    def reconstruct(
        self,
        readings: Any = None,
        *,
        method: str = "sdeim",
        chunks: Any = None,
        state: xr.Dataset | None = None,
        screen: bool | None = None,
        points: Any = None,
        causal: bool = True,
        at: Any = None,
        target: Any = None,
        predictors: Any = None,
        background: Any = None,
    ) -> Any:
        """Rebuild the field. This is `Analysis.mean`, and `analyse` describes the arguments."""
        return analyse(self._contents, **_arguments(locals())).field()

    def assimilate(
        self,
        readings: Any = None,
        state: xr.Dataset | None = None,
        *,
        method: str = "sdeim",
        chunks: Any = None,
        screen: bool | None = None,
        points: Any = None,
        at: Any = None,
        target: Any = None,
        predictors: Any = None,
        background: Any = None,
    ) -> tuple[Any, xr.Dataset]:
        """Rebuild the field from the newest readings, continuing from a state.

        `analyse` describes the arguments.

        Returns
        -------
        field : DataArray or Dataset
            What one `reconstruct` of all the readings so far would give at these times.
        state : Dataset
            For the next call. It can be stored with ``to_netcdf`` or ``to_zarr``.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(403)
        >>> model = field[:400].sdeim.fit(n_modes=20, n_sensors=10)
        >>> state = model.warm_state
        >>> for reading in model.observe(field[400:]):
        ...     now, state = model.assimilate(reading, state)
        >>> now.shape
        (40,)
        """
        results = analyse(self._contents, **_arguments(locals()))
        return results.field(), results.state()

    def forecast(
        self,
        state: xr.Dataset,
        n_steps: int,
        *,
        chunks: Any = None,
        at: Any = None,
        target: Any = None,
        predictors: Any = None,
        background: Any = None,
    ) -> tuple[Any, Any]:
        """The steps after a state. They are an outage: the field relaxes, and its errors grow.

        Parameters
        ----------
        state : Dataset
            From `assimilate`, or `warm_state`.
        n_steps : int
            How many steps.
        chunks, at, target, predictors, background
            As for `analyse`. The predictors may be left out.

        Returns
        -------
        field, standard_error : DataArray or Dataset
            On the stamps that follow the state's last.

        Examples
        --------
        >>> import xsdeim
        >>> model = xsdeim.systems.lorenz96(400).sdeim.fit(20, 10)
        >>> field, error = model.forecast(model.warm_state, 5)
        >>> bool(error[0].mean() < error[4].mean())
        True
        """
        return forecast(self._contents, **_arguments(locals()))

    def standard_error(
        self,
        readings: Any = None,
        state: xr.Dataset | None = None,
        *,
        method: str = "sdeim",
        chunks: Any = None,
        screen: bool | None = None,
        points: Any = None,
        causal: bool = True,
        at: Any = None,
        target: Any = None,
        predictors: Any = None,
        background: Any = None,
    ) -> Any:
        """The expected size of the reconstruction's error, in every cell and step.

        This is `Analysis.standard_error`, and `analyse` describes the arguments.
        """
        return analyse(self._contents, **_arguments(locals())).standard_error()

    def sample(
        self,
        readings: Any = None,
        n_samples: int = 100,
        *,
        seed: int = 0,
        chunks: Any = None,
        state: xr.Dataset | None = None,
        screen: bool | None = None,
        points: Any = None,
        causal: bool = True,
        at: Any = None,
        target: Any = None,
        predictors: Any = None,
        background: Any = None,
    ) -> Any:
        """Fields that the observations allow, to give any index an error bar.

        This is `Analysis.sample`, and `analyse` describes the other arguments.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(410)
        >>> model = field[:400].sdeim.fit(20, 10)
        >>> samples = model.sample(model.observe(field[400:]), 50)
        >>> samples.mean("site").quantile([0.05, 0.95], "sample").shape
        (2, 10)
        """
        check_count("n_samples", n_samples)
        check_count("seed", seed, minimum=0)
        arguments = _arguments(locals(), "n_samples", "seed")
        return analyse(self._contents, **arguments).samples(n_samples, seed)

    def quantile(
        self,
        readings: Any = None,
        *,
        q: Any,
        chunks: Any = None,
        state: xr.Dataset | None = None,
        screen: bool | None = None,
        points: Any = None,
        causal: bool = True,
        at: Any = None,
        target: Any = None,
        predictors: Any = None,
        background: Any = None,
    ) -> Any:
        """The values that the field stays below with some chances.

        This is `Analysis.quantile`, and `analyse` describes the other arguments.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(410)
        >>> model = field[:400].sdeim.fit(20, 10)
        >>> model.quantile(model.observe(field[400:]), q=[0.05, 0.95]).shape
        (2, 10, 40)
        """
        ask_quantiles(self._contents.grid, q)  # This refuses a bad q before any input is read.
        return self.analyse(**_arguments(locals(), "q")).quantile(q)

    def probability(
        self,
        readings: Any = None,
        *,
        above: Any = None,
        below: Any = None,
        chunks: Any = None,
        state: xr.Dataset | None = None,
        screen: bool | None = None,
        points: Any = None,
        causal: bool = True,
        at: Any = None,
        target: Any = None,
        predictors: Any = None,
        background: Any = None,
    ) -> Any:
        """The chance that the field is above a value, below one, or between two.

        This is `Analysis.probability`, and `analyse` describes the other arguments.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(410)
        >>> model = field[:400].sdeim.fit(20, 10)
        >>> chance = model.probability(model.observe(field[400:]), above=5)
        >>> bool(((chance >= 0) & (chance <= 1)).all())
        True
        """
        ask_probability(self._contents.grid, above, below)  # As in `quantile`.
        arguments = _arguments(locals(), "above", "below")
        return self.analyse(**arguments).probability(above=above, below=below)

    def evaluate(
        self,
        field: Data,
        readings: Any = None,
        *,
        screen: bool | None = None,
        predictors: Any = None,
    ) -> xr.Dataset:
        """Score the four methods, and the best fit, against a known field.

        Parameters
        ----------
        field : DataArray or Dataset
            The truth, on the training grid. It is read twice.
        readings : DataArray, Dataset or DataFrame, optional
            Covering the field's times. By default the field's own values at the sensors,
            plus the biases of a calibrated model.
        screen, predictors
            As for `analyse`.

        Returns
        -------
        Dataset
            ``relative_error(method, time)``, which is ‖ũ-u‖/‖u-mean‖ in the weighted norm;
            ``sensor_error(method, time)``, the same against the readings;
            ``climatology_error(time)``, that of `climatology`; ``rmse``, a map for
            each method (``rmse_<variable>`` for a Dataset); and ``truncation_term``,
            ``interpolation_term`` and ``kernel_term``, the paper's error identity, whose sum is
            the squared relative error of "sdeim". With a transform that identity does not hold and
            is left out, and ``sensor_error`` is of the transformed values. Select with
            ``.sel({"method": "sdeim"})``: as a keyword, ``method`` is an option of ``sel`` itself,
            and selects nothing.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(1000)
        >>> model = field[:800].sdeim.fit(n_modes=20, n_sensors=10)
        >>> error = model.evaluate(field[800:]).relative_error.mean("time")
        >>> bool(error.loc["sdeim"] < error.loc["qdeim"])
        True
        """
        return evaluate(self._contents, field, readings, screen, predictors)

    def save(
        self,
        store: Any,
        *,
        overwrite: bool = False,
        zarr_format: int | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the model. If this fails midway, what the store held stays readable.

        Parameters
        ----------
        store : str, path or Zarr store
            A path ending in ".nc", ".nc4", ".cdf" or ".netcdf" means netCDF, and all else Zarr.
        overwrite : bool, default False
            Replace a saved model or basis. Nothing else is ever replaced.
        zarr_format : {2, 3}, optional
            By default that of the store being replaced, or else Zarr's own default.
        storage_options : dict, optional
            For the fsspec file system of a URL.
        """
        storage.save_model(
            storage.writable(store, overwrite, zarr_format, storage_options), self._contents
        )


def _arguments(of_a_method: dict[str, Any], *own: str) -> dict[str, Any]:
    """The arguments of an estimate that go to `Model.analyse`, which are all but its ``own``."""
    return {name: value for name, value in of_a_method.items() if name not in ("self", *own)}


def open_model(store: Any, *, storage_options: dict[str, Any] | None = None) -> Model:
    """Open a saved model.

    Parameters
    ----------
    store : str, path or Zarr store
        What was given to `Model.save`.
    storage_options : dict, optional
        For the fsspec file system of a URL.

    Examples
    --------
    >>> import xsdeim, zarr
    >>> store = zarr.storage.MemoryStore()
    >>> xsdeim.systems.lorenz96(300).sdeim.fit(20, 10).save(store)
    >>> xsdeim.open_model(store).summary["n_sensors"]
    10
    """
    return Model(storage.load_model(store, storage_options))
