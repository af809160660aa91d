"""The POD basis of a field."""

from dataclasses import replace
from operator import attrgetter
from typing import Any

import dask
import numpy as np
import xarray as xr

from xsdeim import storage
from xsdeim.contents.basis import BasisContents
from xsdeim.contents.labelling import derived_attrs
from xsdeim.contents.targets import OnGrid, plan_chunks
from xsdeim.contents.transforms import Transforms
from xsdeim.design.placement import Placement, check_placement, check_purpose
from xsdeim.display.formatting import summarise_basis
from xsdeim.display.progress import stages
from xsdeim.fitting.decompose import PodPlan
from xsdeim.labels.grid.decoding.fields import Data
from xsdeim.labels.grid.layout import Grid
from xsdeim.labels.grid.records import read_record
from xsdeim.numerics.blocks.engine import as_dask, assemble, pure_task
from xsdeim.numerics.blocks.estimates import Estimate
from xsdeim.numerics.blocks.snapshots import tile_snapshots
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.pod.projection import project, project_lazily


class Basis:
    """The mean and the leading POD modes of a field. Made by ``.sdeim.pod`` or `open_basis`.

    On dask input nothing is read until a result is asked for, and then only once.

    Examples
    --------
    >>> import xsdeim
    >>> basis = xsdeim.systems.lorenz96(300).sdeim.pod(n_modes=12)
    >>> basis.modes.sizes["mode"]
    12
    """

    def __init__(self, source: PodPlan | BasisContents) -> None:
        self._source = source

    def __repr__(self) -> str:
        return summarise_basis(self._source).text()

    def _repr_html_(self) -> str:
        return summarise_basis(self._source).html()

    @property
    def _contents(self) -> BasisContents:
        if isinstance(self._source, PodPlan):
            self._source = self._source.run()
        return self._source

    @property
    def _grid(self) -> Grid:
        source = self._source
        return source.training.grid if isinstance(source, PodPlan) else source.grid

    @property
    def _transforms(self) -> Transforms:
        source = self._source
        return source.training.transforms if isinstance(source, PodPlan) else source.transforms

    @property
    def modes(self) -> Any:
        """The modes, along ``mode`` and the grid's dimensions, orthonormal under `weights`."""
        contents, grid = self._contents, self._transforms.described(self._grid)
        masks = grid.split(np.where(contents.pod.valid, 0, np.nan))
        arrays = []
        for number, (stack, mask) in enumerate(zip(contents.modes.stacks, masks, strict=True)):
            blank = mask.astype(stack.dtype)
            if contents.chunks is None:
                arrays.append(stack + blank)
            else:
                chunks = contents.chunks[number]
                arrays.append(as_dask(stack, (-1, *chunks)) + as_dask(blank, chunks))
        attrs = [
            derived_attrs(f.name, f.attrs, "POD modes of {}", units=False) for f in grid.fields
        ]
        return grid.label(arrays, ["mode"], self.singular_values.coords, attrs)

    @property
    def mean(self) -> Any:
        """The mean over time, NaN on masked cells. With a transform, it is that of its values."""
        grid = self._transforms.described(self._grid)
        means = grid.split(self._contents.pod.mean)
        return grid.label(
            [mean.astype(f.dtype) for mean, f in zip(means, grid.fields, strict=True)]
        )

    @property
    def weights(self) -> Any:
        """Each cell's weight in the norm.

        They average one for a single field, and give each of several fields a variance of one.
        """
        pod, grid = self._contents.pod, self._grid
        attrs = [
            derived_attrs(f.name, f.attrs, "cell weights of {}", units=False) for f in grid.fields
        ]
        return grid.label(grid.split(np.where(pod.valid, pod.norm_weights, np.nan)), attrs=attrs)

    @property
    def singular_values(self) -> xr.DataArray:
        """The singular values of the weighted anomalies, along ``mode``, which counts from 1."""
        values = self._contents.pod.singular_values.copy()
        return xr.DataArray(
            values, {"mode": np.arange(1, len(values) + 1)}, "mode", "singular_values"
        )

    @property
    def explained_variance_ratio(self) -> xr.DataArray:
        """Each mode's share of the total weighted variance."""
        pod = self._contents.pod
        ratio = self.singular_values.copy(data=pod.mode_variance / pod.total_variance)
        return ratio.rename("explained_variance_ratio")

    def compute(self) -> "Basis":
        """This basis, decomposed, with its modes in local memory as numpy arrays."""
        contents = self._contents
        return Basis(
            replace(contents, modes=Modes(dask.compute(*contents.modes.stacks)), chunks=None)
        )

    def persist(self) -> "Basis":
        """This basis, decomposed, with its modes held in memory and still chunked."""
        contents = self._contents
        return Basis(replace(contents, modes=Modes(dask.persist(*contents.modes.stacks))))

    def project(self, field: Data) -> Any:
        """The best fit to a field that the modes allow. Lazy on dask.

        Parameters
        ----------
        field : DataArray or Dataset
            On the basis's grid. Gaps are filled from the modes.

        Returns
        -------
        DataArray or Dataset
            Labelled like the data that the basis was made from, on the field's times.

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(300)
        >>> bool(abs(field.sdeim.pod(40).project(field) - field).max() < 1e-9)
        True
        """
        contents, grid = self._contents, self._grid
        record, pod, n_modes = read_record(grid, field), contents.pod, len(contents.modes)
        record = contents.transforms.of_record(record)
        lazy = record.is_lazy or contents.modes.is_lazy
        snapshots = tile_snapshots(record.arrays, len(record.leading), n_modes, lazy=lazy)
        modes = snapshots.tiling.split(contents.modes.stacks, snapshots.engine)
        sizes = dict(zip(record.leading, record.shape, strict=True))
        if record.is_lazy:
            chunks = (*snapshots.leading_chunks, (n_modes,))
            shapes = [
                tuple(c[i] for c, i in zip(chunks, at, strict=True))
                for at in np.ndindex(*map(len, chunks))
            ]
            rows = map(attrgetter("coefficients"), project_lazily(snapshots, modes, pod))
            blocks = [pure_task(np.reshape)(*pair) for pair in zip(rows, shapes, strict=True)]
            coefficients: Any = assemble(blocks, chunks, np.dtype(float))
            like_input = dict(zip(record.leading, map(max, chunks), strict=False))
            plan = plan_chunks(contents, sizes, contents.chunks, True, like_input)
        else:
            coefficients = project(snapshots, modes, pod).coefficients.reshape(*record.shape, -1)
            plan = plan_chunks(contents, sizes, contents.chunks if lazy else None, lazy)
        arrays = OnGrid(contents, grid, plan).expand(Estimate(coefficients))
        return grid.label(contents.transforms.restored(arrays), record.leading, record.coords)

    def place_sensors(
        self,
        n_sensors: int,
        *,
        method: str = "sdeim",
        allowed: Data | None = None,
        fixed: Any = None,
        cost: Data | None = None,
        min_distance: float | None = None,
        measured: Any = None,
        noise: Any = None,
        target: Any = None,
        candidates: Any = None,
    ) -> xr.Dataset:
        """Choose where to measure.

        Parameters
        ----------
        n_sensors : int
            The total, including ``fixed``.
        method : {"sdeim", "variance", "cpqr"}, default "sdeim"
            "sdeim" minimises the expected error of S-DEIM, given what history tells. "variance"
            greedily takes the cell that explains most remaining variance. "cpqr" is the
            paper's column-pivoted QR.
        allowed : DataArray, optional
            True where a new sensor may go. For several variables, also a Dataset.
        fixed : Dataset, DataFrame or dict, optional
            Sites to keep, as for ``sensors`` in ``.sdeim.fit``.
        cost : DataArray, optional
            The cost of each cell. Sites are chosen by gain per cost; NaN rules a cell out.
        min_distance : float, optional
            The least horizontal distance from a new sensor to any other: km on geographic
            grids, else in the units of the coordinates.
        measured : str or list of str, optional
            For a Dataset, the variables that can be measured. By default all.
        noise : float or dict, optional
            The readings' standard deviation in the field's units, or one for each variable. With
            ``candidates`` it may be labelled by sensor.
        target : DataArray or dict of them, optional
            Weights or a mask on the grid. What must be known is then the field's mean under them,
            and not the whole field. Weights of both signs make a difference of two means. For a
            Dataset, the array's name or its key says which variable it is for.
        candidates : Dataset, DataFrame, dict or path, optional
            Sites to choose among, as for ``fixed``. They keep their labels, so this also thins a
            network.

        Returns
        -------
        Dataset
            Along ``sensor``, fixed sites first and then by usefulness, with the grid's
            coordinates. With the sensors up to each one, ``expected_error`` is the RMSE of the
            target or the field on new data, and ``explained_variance`` a share of the record's.
            Several targets lie along ``target``. Without one, a Dataset's variables each have an
            ``expected_error_<variable>``.

        Examples
        --------
        >>> import xsdeim
        >>> basis = xsdeim.systems.lorenz96(300).sdeim.pod(12)
        >>> len(basis.place_sensors(4, min_distance=5).to_dataframe())
        4
        """
        check_placement(self._grid, n_sensors, method)
        check_purpose(self._grid, method, noise, target, candidates)
        with stages(2, None) as begin:
            begin("decomposing the field")
            contents = self._contents
            begin("placing sensors")
            return Placement(
                contents,
                n_sensors,
                method,
                noise=noise,
                measured=measured,
                allowed=allowed,
                fixed=fixed,
                cost=cost,
                min_distance=min_distance,
                target=target,
                candidates=candidates,
            ).table()

    def save(
        self,
        store: Any,
        *,
        overwrite: bool = False,
        zarr_format: int | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the basis to Zarr or netCDF. The parameters are those of `Model.save`."""
        target = storage.writable(store, overwrite, zarr_format, storage_options)
        storage.save_basis(target, self._contents)


def open_basis(store: Any, *, storage_options: dict[str, Any] | None = None) -> Basis:
    """Open a saved basis, or the basis of a saved model.

    Parameters
    ----------
    store : str, path or Zarr store
        What was given to ``save``.
    storage_options : dict, optional
        For the fsspec file system of a URL.

    Examples
    --------
    >>> import xsdeim, zarr
    >>> store = zarr.storage.MemoryStore()
    >>> xsdeim.systems.lorenz96(300).sdeim.pod(12).save(store)
    >>> xsdeim.open_basis(store).singular_values.size
    12
    """
    return Basis(storage.load_basis(store, storage_options))
