"""What a model stores for other places than its cells: surfaces, heights and covariates."""

from dataclasses import replace

import numpy as np

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.model import ModelContents
from xsdeim.contents.terrain import SurfaceFit, Terrain
from xsdeim.labels.grid.covariates import Covariate
from xsdeim.labels.grid.layout import Grid
from xsdeim.numerics.prior.error_scale import ErrorScale
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.terrain.drift import Drift
from xsdeim.numerics.terrain.surface import SurfaceErrors
from xsdeim.storage.archive import Reader, Writer
from xsdeim.storage.labelled import Entry, read_dataset, write_dataset
from xsdeim.storage.parts import read_arrays, read_covariance, write_arrays, write_covariance


def write_covariates(writer: Writer, model: ModelContents) -> Entry:
    def write(label: str, each: Covariate) -> Entry:
        return vars(each) | {"data": write_dataset(writer, label, each.data)}

    grid, by_cell = model.grid, model.terrain.covariates
    return {
        "each": [write(f"covariate_{n}", each) for n, each in enumerate(grid.covariates)],
        "height_map": grid.height_map and write("height_map", grid.height_map),
        "by_cell": None if by_cell is None else writer.array("covariates", by_cell),
        "numbers": model.terrain.covariate_numbers,
    }


def with_covariates(reader: Reader, entry: Entry, grid: Grid) -> Grid:
    def read(own: Entry) -> Covariate:
        classes = None if own["classes"] is None else tuple(own["classes"])
        return Covariate(own["name"], read_dataset(reader, own["data"]), own["is_map"], classes)

    if (stored := entry.get("covariates")) is None:
        return grid
    height_map = stored["height_map"] and read(stored["height_map"])
    return replace(grid, covariates=tuple(map(read, stored["each"])), height_map=height_map)


def write_surface(writer: Writer, fit: SurfaceFit) -> Entry:
    layers = [own and vars(own) | {"scale": own.scale.weights.tolist()} for own in fit.errors]
    drifts = [
        own and write_arrays(writer.within(f"layer_{n}"), drift=own)["drift"]
        for n, own in enumerate(fit.drifts)
    ]
    return write_covariance(writer, fit.covariance) | {"layers": layers, "drifts": drifts}


def read_terrain(
    reader: Reader, entry: Entry, basis: BasisContents, series: TrainingSeries
) -> Terrain:
    elevation = reader.array(entry["elevation"]) if entry.get("elevation") else None
    terrain = Terrain(basis, elevation, entry.get("n_new_cells", 0)).given(series)
    if "surfaces" not in entry:
        return terrain.tuned()
    fits = {(number, high): _read_surface(reader, own) for number, high, own in entry["surfaces"]}
    by_cell, numbers = (entry["covariates"][name] for name in ("by_cell", "numbers"))
    by_cell = by_cell and reader.array(by_cell)
    return replace(terrain, fits=fits, covariates=by_cell, covariate_numbers=tuple(numbers))


def _read_surface(reader: Reader, entry: Entry) -> SurfaceFit:
    errors = (
        own and SurfaceErrors(**own | {"scale": ErrorScale(np.array(own["scale"]))})
        for own in entry["layers"]
    )
    drifts = (own and Drift(**read_arrays(reader, own)) for own in entry["drifts"])
    return SurfaceFit(read_covariance(reader, entry), tuple(errors), tuple(drifts))
