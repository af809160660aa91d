"""A fitted model: from sensor readings to whole fields."""

import copy
from typing import Any

import numpy as np
import xarray as xr

from xsdeim import evaluation, storage, streams
from xsdeim.basis import Basis
from xsdeim.contents import ModelContents
from xsdeim.formatting import summarise_model
from xsdeim.labels.fields import Data
from xsdeim.labels.readings import Readings
from xsdeim.labels.records import read_cells
from xsdeim.plot import ModelPlots
from xsdeim.rendering import plan_chunks, render_fields, render_standard_error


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
        """Where to measure, along ``sensor``; see `Basis.place_sensors`."""
        return self._contents.network.table.copy(deep=True)

    @property
    def summary(self) -> dict[str, Any]:
        """What `fit` chose, and in "cross_validated_error" each method's mean relative error."""
        return copy.deepcopy(self._contents.summary)

    @property
    def warm_state(self) -> xr.Dataset:
        """The state at the end of the training record, for readings that directly follow it."""
        return self._contents.warm_state.copy(deep=True)

    @property
    def plot(self) -> ModelPlots:
        """Pictures: ``sensors``, ``spectrum``, ``modes``, ``reconstruction`` and ``errors``."""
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
            Along time and ``sensor``, in the model's units.
        """
        grid, network = self._contents.grid, self._contents.network
        readings = read_cells(grid, field, network.cells).assign_coords(self.sensors.coords)
        if grid.is_dataset:
            units = [grid.fields[number].units or "" for number in grid.owners(network.cells)]
            return readings.rename("readings").assign_coords(units=("sensor", units))
        (own,) = grid.fields
        attrs = {
            key: value
            for key, value in own.attrs.items()
            if key not in ("grid_mapping", "cell_measures")
        }
        readings.name, readings.attrs = own.name, copy.deepcopy(attrs)
        return readings

    def reconstruct(self, readings: Any, *, method: str = "sdeim", chunks: Any = None) -> Any:
        """Rebuild the field. Each step uses only the readings up to it.

        Parameters
        ----------
        readings : DataArray, Dataset or DataFrame
            Matched to the sensors by label, NaN where one is out. They are read at once.
        method : {"sdeim", "direct", "linear", "qdeim"}, default "sdeim"
            "sdeim" uses history and reproduces the readings. "direct" uses history and filters
            their noise. "linear" is a regression on the current readings, and "qdeim" the
            least-norm interpolation through them.
        chunks : dict, int, "auto" or False, optional
            Chunks of the result, or False for numpy. By default it is dask-backed if the
            training data or the readings were.

        Returns
        -------
        DataArray or Dataset
            Labelled like the training data, on the readings' times in ascending order.
        """
        streams.check_method(method)
        parsed = self._contents.network.read(readings)
        plan = self._plan_chunks(parsed, chunks)
        return self._render(streams.estimate(self._contents, parsed, method)[0], parsed, plan)

    def assimilate(self, readings: Any, state: xr.Dataset | None = None) -> tuple[Any, xr.Dataset]:
        """Rebuild the field from the newest readings, continuing from a state.

        Parameters
        ----------
        readings : DataArray, Dataset or DataFrame
            One step or several, all later than the state.
        state : Dataset, optional
            From the previous call, or `warm_state`. By default start afresh.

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
        contents = self._contents
        parsed = contents.network.read(readings)
        coefficients, ends = streams.estimate(contents, parsed, "sdeim", state)
        extra = dict(zip(parsed.extra, parsed.shape, strict=False))
        state = streams.write_state(
            contents.identity, ends, extra, parsed.coords, parsed.times.axis
        )
        return self._render(coefficients, parsed, self._plan_chunks(parsed)), state

    def standard_error(
        self, readings: Any, state: xr.Dataset | None = None, *, chunks: Any = None
    ) -> Any:
        """The expected size of the "sdeim" reconstruction's error, in every cell and step.

        Parameters
        ----------
        readings : DataArray, Dataset or DataFrame
            As for `reconstruct`. Only their times and gaps matter.
        state : Dataset, optional
            The state that these readings continue, as given to `assimilate`.
        chunks : dict, int, "auto" or False, optional
            As for `reconstruct`.

        Returns
        -------
        DataArray or Dataset
            Shaped like the reconstruction, in its units.
        """
        parsed = self._contents.network.read(readings)
        plan = self._plan_chunks(parsed, chunks)
        which, cases = streams.error_cases(self._contents, parsed, state)
        return render_standard_error(self._contents, parsed, which, cases, plan)

    def evaluate(self, field: Data, readings: Any = None) -> xr.Dataset:
        """Score the four methods, and the best fit, against a known field.

        Parameters
        ----------
        field : DataArray or Dataset
            The truth, on the training grid. It is read twice.
        readings : DataArray, Dataset or DataFrame, optional
            Covering the field's times. By default the field's own values at the sensors.

        Returns
        -------
        Dataset
            ``relative_error(method, time)``, which is ‖ũ-u‖/‖u-mean‖ in the weighted norm;
            ``sensor_error(method, time)``, the same against the readings; ``rmse``, a map for
            each method (``rmse_<variable>`` for a Dataset); and ``truncation_term``,
            ``interpolation_term`` and ``kernel_term``, the paper's error identity, whose sum is
            the squared relative error of "sdeim". Select with ``.sel({"method": "sdeim"})``:
            as a keyword, ``method`` is an option of ``sel`` itself, and selects nothing.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(1000)
        >>> model = field[:800].sdeim.fit(n_modes=20, n_sensors=10)
        >>> error = model.evaluate(field[800:]).relative_error.mean("time")
        >>> bool(error.loc["sdeim"] < error.loc["qdeim"])
        True
        """
        return evaluation.evaluate(self._contents, field, readings)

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

    def _plan_chunks(self, readings: Readings, chunks: Any = None) -> list[Any]:
        contents, sizes = self._contents, dict(zip(readings.leading, readings.shape, strict=True))
        lazy = readings.is_lazy or contents.basis.modes.is_lazy
        return plan_chunks(contents.basis, sizes, contents.chunks, lazy, chunks)

    def _render(self, coefficients: np.ndarray, readings: Readings, plan: list[Any]) -> Any:
        contents = self._contents
        return render_fields(
            contents.basis, contents.grid, coefficients, readings.leading, readings.coords, plan
        )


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
