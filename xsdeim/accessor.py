"""The ``.sdeim`` accessor of DataArrays and Datasets."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import xarray as xr

from xsdeim.basis import Basis
from xsdeim.contents.record import TrainingRecord
from xsdeim.contents.transforms import Transforms
from xsdeim.display.progress import stages
from xsdeim.fitting.decompose import PodPlan
from xsdeim.fitting.fit import FitPlan
from xsdeim.fitting.masked import ShortImages, along_time, within_mask
from xsdeim.fitting.stations.record import StationRecord, as_record, station_dim
from xsdeim.labels.grid.decoding.fields import Data
from xsdeim.labels.grid.records import adopt_layout
from xsdeim.labels.sites.covariates import GivenCovariates, split_static
from xsdeim.model import Model
from xsdeim.numerics.checks import check_count
from xsdeim.numerics.rnn.settings import LSTM, Reservoir
from xsdeim.numerics.steps import LEAST_STEPS


@xr.register_dataarray_accessor("sdeim")
@xr.register_dataset_accessor("sdeim")
class SdeimAccessor:
    """``.sdeim`` on a DataArray or a Dataset, available after ``import xsdeim``."""

    def __init__(self, data: Data) -> None:
        self._data = data

    def pod(
        self,
        n_modes: int,
        *,
        dim: Hashable | None = None,
        member_dim: Hashable | None = None,
        weights: Any = None,
        power_steps: int | None = None,
        oversampling: int = 13,
        seed: int = 0,
    ) -> Basis:
        """Decompose the field into its mean and POD modes. On dask this reads nothing yet.

        Parameters
        ----------
        n_modes : int
            How many modes to keep.
        dim : hashable, optional
            The time dimension. By default found by CF attributes, data type or name.
        member_dim : hashable, optional
            A dimension along which separate runs lie, such as ensemble members.
        weights : "area", DataArray or Dataset, optional
            Each cell's weight in the norm. "area" uses CF cell measures, else bounds, else the
            cosine of latitude.
        power_steps : int, optional
            Each step sharpens the modes and costs another read, and the modes then do not depend
            on the chunks. By default one, and for a large store a sample and one read. Small inputs
            are decomposed exactly, whatever this, ``oversampling`` and ``seed`` are.
        oversampling : int, default 13
            Extra directions to carry; more sharpen the modes without another read.
        seed : int, default 0
            For the random sketch.

        Returns
        -------
        Basis

        Examples
        --------
        >>> import xsdeim
        >>> basis = xsdeim.systems.lorenz96(300).sdeim.pod(n_modes=20)
        >>> bool(basis.explained_variance_ratio.sum() > 0.9)
        True
        """
        plan = PodPlan.of(
            TrainingRecord.from_data(self._data, dim, member_dim),
            check_count("n_modes", n_modes),
            weights=weights,
            seed=seed,
            power_steps=power_steps,
            oversampling=oversampling,
        )
        # Data in memory is decomposed now, before the caller can change it.
        return Basis(plan if plan.training.record.is_lazy else plan.run())

    def fit(
        self,
        n_modes: int | None = None,
        n_sensors: int | None = None,
        *,
        basis: Basis | None = None,
        sensors: Any = None,
        placement: str = "sdeim",
        estimator: Reservoir | LSTM | None = None,
        noise: Any = None,
        measured: Any = None,
        dim: Hashable | None = None,
        member_dim: Hashable | None = None,
        weights: Any = None,
        seed: int = 0,
        progress: bool | None = None,
        readings: Any = None,
        interpolation: str = "auto",
        bounds: Any = None,
        elevation: Data | None = None,
        predictors: Any = None,
        transform: Any = None,
        covariates: Any = None,
        mask: Data | None = None,
        screen: bool = True,
    ) -> Model:
        """Decompose the field, place sensors, and learn to rebuild it from their readings.

        A record along stations needs no argument: each station is a sensor, and ``at=`` gives maps.

        Parameters
        ----------
        n_modes : int, optional
            How many POD modes to use. By default up to 100 or twice the number of sensors, as far
            as the data supports them.
        n_sensors : int, optional
            How many sensors to place. Give this, ``sensors`` or ``readings``. Zero makes a model
            for ``points`` alone.
        basis : Basis, optional
            Use these modes, in place of ``n_modes`` and ``weights``.
        sensors : Dataset, DataFrame or dict, optional
            From `Basis.place_sensors`, or your own sites: a column for each coordinate, and
            optionally ``station`` and ``variable``. Each snaps to the nearest valid cell.
        placement : {"sdeim", "variance", "cpqr"}, default "sdeim"
            See `Basis.place_sensors`, which also takes constraints.
        estimator : Reservoir or LSTM, optional
            By default ``Reservoir()``, which tunes itself.
        noise : float, dict, Series or DataArray, optional
            The readings' standard deviation in the field's units: one for all, a dict by variable,
            or labelled by sensor. Calibration may raise it, but does not lower it.
        measured : str or list of str, optional
            For a Dataset, the variables that can be measured. By default all.
        dim, member_dim, weights
            As for `pod`.
        seed : int, default 0
            For the sketch, the training noise and the RNN's weights.
        progress : bool, optional
            By default a bar appears in terminals and notebooks, after two seconds.
        readings : DataArray, Dataset or DataFrame, optional
            Past readings of the real instruments, which may overlap the record wholly, partly or
            not at all. The model comes back calibrated; see `Model.calibrate`. Without
            ``sensors``, the sites are the readings' own positions. Calibrating on a free-running
            model does harm, since its weather passes for the instruments' noise: give ``noise``.
        interpolation : {"auto", "local", "modes"}, default "auto"
            How "sdeim" passes through the readings. "modes" uses the modes alone, as in the paper.
            "local" adds a covariance beyond them, and cross-validation sets each part's share.
            "auto" is "modes" with `Reservoir.paper`, and else "local".
        bounds : tuple or dict, optional
            ``(low, high)``, either of which may be None; for a Dataset, a dict by variable. Fields,
            forecasts and samples stay within them.
        elevation : DataArray, optional
            The ground's height, on the record's grid or a finer one, as a length or a geopotential.
            By default a coordinate of the record that is an elevation. It lets ``at=`` follow the
            terrain, and corrects sites and points that lie above or below their cells.
        predictors : DataArray, Dataset or list of them, optional
            Other sources at the record's times, such as forecasts, a reanalysis or a climate index:
            any quantities, on any grids, along stations, or plain series. The model learns what
            they tell, and its estimates then need them too.
        transform : {"sqrt", "log"} or dict, optional
            For a skewed amount that cannot be negative, such as rain; for a Dataset, a dict by
            variable. Values that pile up at a bound count as censored. Results stay in the field's
            units, but the basis, ``noise`` and the sensors' ``bias`` are of the transformed values.
        covariates : str, DataArray, Dataset or list of them, optional
            Properties of a place that do not change, such as the distance to a road or the land
            use: names of the record's coordinates, or maps. Text and CF flags are categories.
            Sites, points and ``at=`` bring them under the same names, or they are read from the
            maps. A predictor that does not change with time is one too.
        mask : DataArray, optional
            True where the field exists. Its cells are kept however seldom the record saw them, so
            with ``n_sensors=0`` a cloudy record of any length, down to one image, fills itself.
        screen : bool, default True
            False keeps every value of the record and of the ``readings`` that is no fill code.

        Returns
        -------
        Model

        Examples
        --------
        >>> import xsdeim
        >>> model = xsdeim.systems.lorenz96(400).sdeim.fit(n_modes=20, n_sensors=10)
        >>> model.sensors.sizes["sensor"]
        10
        """
        data, is_alone = self._data, False
        if screen not in (True, False):
            raise TypeError(f"screen must be True or False, not {screen!r}.")
        if basis is None:
            is_alone = sensors is n_sensors is readings is None and station_dim(data) is not None
            data = as_record(data, dim, member_dim) if is_alone else data
            data = data if mask is None else along_time(data, dim)
            training = TrainingRecord.from_data(data, dim, member_dim)
        elif not isinstance(basis, Basis):
            raise TypeError(
                f"basis must come from .sdeim.pod or open_basis, not be a {type(basis).__name__}."
            )
        elif weights is not None or n_modes not in (None, basis._source.n_modes):
            raise ValueError(
                "A basis fixes n_modes and weights. Leave them out, or give them to .sdeim.pod."
            )
        else:
            grid = adopt_layout(basis._grid, self._data, dim, member_dim)
            training = TrainingRecord.of(grid, self._data, aligned=False)
        predictors, static = split_static(predictors)
        properties = GivenCovariates.of(training.grid, covariates, static, elevation)
        exists = None
        if mask is not None:
            if is_alone or basis is not None:
                raise ValueError(
                    "mask= is for a gridded record without a basis. Give n_sensors and no basis, "
                    "or select the stations and leave it out."
                )
            training, exists = within_mask(training, mask)
        # These records are prepared for the fit, and a short one brings a basis of its own.
        own: StationRecord | ShortImages | None = None
        if basis is not None:
            training = training.transformed(basis._transforms.matching(transform))
        elif is_alone:
            seed = check_count("seed", seed, minimum=0)
            own = StationRecord.of(training, properties.heights, transform, seed, screen)
            sensors = own.sites
        else:
            transforms = Transforms.of(training.grid, transform, training.record.arrays)
            training = training.transformed(transforms)
            if exists is not None and n_sensors == 0:
                own = ShortImages.of(training, exists)
        known = None if basis is None else basis._contents
        if own is not None:
            training, known = own.training, own.basis
            if predictors is not None and training.times.kind == "steps" != own.given.times.kind:
                raise ValueError(
                    f"Learning from predictors needs a record of {LEAST_STEPS} steps. Give a "
                    "forecast of the field as background= to the estimates instead."
                )
        if known is None:
            pod = replace(PodPlan.of(training, n_modes, weights=weights, seed=seed), exists=exists)
        settings = Reservoir() if estimator is None else estimator
        plan = FitPlan(
            training,
            n_sensors,
            sensors,
            placement,
            measured,
            settings,
            noise,
            seed,
            readings,
            interpolation,
            bounds,
            predictors,
            properties,
            screen,
            has_patterns=own is None or own.basis is None,
            prior=own.prior if isinstance(own, ShortImages) else None,
        )
        if known is None:
            pod = pod.for_sensors(plan.n_sites)
        with stages(4 + (readings is not None) + (predictors is not None), progress) as begin:
            begin("decomposing the field")
            fitted, gathered = (
                pod.run_gathering(plan.wanted_cells) if known is None else (known, None)
            )
            contents = plan.run(fitted, gathered, begin)
            return Model(contents if own is None else own.finish(contents))

    def reconstruct(
        self,
        model: Model,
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
        """Rebuild the field from these readings; see `Model.reconstruct`.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(400)
        >>> model = field.sdeim.fit(n_modes=20, n_sensors=10)
        >>> model.observe(field).sdeim.reconstruct(model).dims == field.dims
        True
        """
        if not isinstance(model, Model):
            raise TypeError(
                f"model must come from .sdeim.fit or open_model, not be a {type(model).__name__}."
            )
        return model.reconstruct(
            self._data,
            method=method,
            chunks=chunks,
            state=state,
            screen=screen,
            points=points,
            causal=causal,
            at=at,
            target=target,
            predictors=predictors,
            background=background,
        )
