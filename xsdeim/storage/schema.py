"""What a basis and a model of format version 4 hold."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from xsdeim.contents.basis import BasisContents, SpatialChunks
from xsdeim.contents.model import AddedSensors, ModelContents, Recipe
from xsdeim.contents.probes import piles_at_zero
from xsdeim.contents.transforms import Transforms
from xsdeim.first_guess.stages import STAGES
from xsdeim.labels.readings.network import SensorNetwork
from xsdeim.labels.time.clock import Clock
from xsdeim.numerics.blocks import tiling
from xsdeim.numerics.climatology import Climatology
from xsdeim.numerics.correction.sdeim_errors import SdeimErrors
from xsdeim.numerics.first_guess.level import Level
from xsdeim.numerics.first_guess.sdeim.blend import Blend
from xsdeim.numerics.first_guess.sdeim.disturbances import SpinUp
from xsdeim.numerics.first_guess.sdeim.estimator import Estimator
from xsdeim.numerics.first_guess.sdeim.local import LocalEstimator
from xsdeim.numerics.first_guess.sdeim.modal import ModalEstimator
from xsdeim.numerics.first_guess.sdeim.modal_errors import ErrorModel
from xsdeim.numerics.gaussian_process.locations import Locations
from xsdeim.numerics.gaussian_process.network.neighbourhoods import Neighbourhoods
from xsdeim.numerics.instruments.errors import Cycle, Instruments
from xsdeim.numerics.marginals.transform import Transform
from xsdeim.numerics.pod.modes import Modes
from xsdeim.numerics.pod.result import Pod
from xsdeim.numerics.prior.error_scale import ErrorScale
from xsdeim.numerics.prior.folds import TrainingSeries
from xsdeim.numerics.prior.prior import Prior
from xsdeim.numerics.rnn.kinds import RNNS, name_of
from xsdeim.numerics.steps import Schedule
from xsdeim.storage.archive import Reader, Writer
from xsdeim.storage.labelled import Entry, read_dataset, read_layout, write_dataset, write_layout
from xsdeim.storage.migrations import format_1, format_3
from xsdeim.storage.parts import (
    read_arrays,
    read_covariance,
    read_tree,
    write_arrays,
    write_covariance,
    write_tree,
)
from xsdeim.storage.terrain import read_terrain, with_covariates, write_covariates, write_surface
from xsdeim.storage.values import decode, encode

_CLOCK = (
    "kind",
    "step",
    "regular",
    "cycles",
    "units",
    "calendar",
    "seasons",
    "anchor",
    "stamping",
    "interval_start",
    "interval_end",
    "first_of_year",
    "steps_a_year",
    "aligns_phases",
)


def write_basis(writer: Writer, basis: BasisContents) -> Entry:
    grid, modes = basis.grid, []
    for number, (stack, field) in enumerate(zip(basis.modes.stacks, grid.fields, strict=True)):
        chunks = (
            basis.chunks[number] if basis.chunks else tiling.even_chunks(field.shape, len(stack))
        )
        modes.append(writer.array(f"modes_{number}", stack, (len(stack), *chunks)))
    return {
        "layout": write_layout(grid),
        "static": write_dataset(writer, "static", grid.static, grid.stacked),
        "modes": modes,
        "chunks": basis.chunks,
        "transforms": [asdict(each) for each in basis.transforms.by_field],
        **write_arrays(writer, pod=basis.pod, schedule=basis.schedule),
    }


def read_basis(reader: Reader, entry: Entry) -> BasisContents:
    schedule = read_arrays(reader, entry["schedule"])
    # Version 1 knew only the network's cycles.
    seasons = {"seasons": schedule["phases"], "season_step": schedule["phase_step"]}
    grid = read_layout(entry["layout"], read_dataset(reader, entry["static"]))
    transforms = entry.get("transforms", [{}] * len(grid.fields))
    return BasisContents(
        grid=grid,
        transforms=Transforms(grid, tuple(Transform(**each) for each in transforms)),
        pod=Pod(**read_arrays(reader, entry["pod"])),
        modes=Modes(reader.stacks(entry["modes"])),
        schedule=Schedule(**seasons | schedule),
        chunks=_chunks(entry["chunks"]),
    )


def write_model(writer: Writer, model: ModelContents) -> Entry:
    estimator, sensors, elevation = model.estimator, model.network, model.terrain.elevation
    prior, instruments = estimator.prior, estimator.instruments
    return {
        "layout": write_layout(model.grid),
        "clock": {name: encode(getattr(sensors.clock, name)) for name in _CLOCK},
        "sensor_table": write_dataset(writer, "sensor_table", sensors.table),
        "warm_state": write_dataset(writer, "warm_state", model.warm_state),
        "noise": writer.array("noise", model.noise),
        "chunks": model.chunks,
        "identity": model.identity,
        "summary": encode(model.summary),
        "rnn": [name_of(estimator.rnn), write_tree(writer, "rnn", estimator.rnn.stored())],
        **write_arrays(
            writer,
            sensors=sensors,
            estimator=estimator,
            spin_up=estimator.spin_up,
            errors=estimator.errors,
            prior=prior,
            climatology=prior.climatology,
            sites=prior.sites,
            neighbourhoods=prior.neighbourhoods,
            error_scale=prior.error_scale,
            anomaly_scale=prior.anomaly_scale,
            level=estimator.level,
            instruments=instruments,
            bias=instruments.bias,
            variance=instruments.variance,
        ),
        **(_write_blend(writer, estimator) if isinstance(estimator, LocalEstimator) else {}),
        **write_covariance(writer, prior.covariance),
        "sdeim": model.sdeim_errors and _write_errors(writer.within("sdeim"), model.sdeim_errors),
        "training": _write_series(writer, model.series),
        "recipe": None if model.recipe is None else _write_recipe(model.recipe),
        "field_noise": writer.array("field_noise", model.field_noise),
        "bounds": writer.array("bounds", model.bounds),
        "piles": writer.array("piles", model.piles),
        "distributions": writer.array(
            "distributions", np.array([[d.high, d.least, *d.shape] for d in model.distributions])
        ),
        "elevation": None if elevation is None else writer.array("elevation", elevation),
        "covariates": write_covariates(writer, model),
        "n_new_cells": model.terrain.n_new,
        "surfaces": [
            [*key, write_surface(writer.within("surface_{}_{:d}".format(*key)), fit)]
            for key, fit in model.terrain.fits.items()
        ],
        "stages": {
            stage.name: write_tree(writer, stage.name, stage.stored(model.learnt[stage.name]))
            for stage in STAGES
            if stage.name in model.learnt
        },
        "informed": model.residual_model
        and write_whole_model(writer.within("informed"), model.residual_model),
        "added": model.added and _write_added(writer.within("added"), model.added),
    }


def write_whole_model(writer: Writer, model: ModelContents) -> Entry:
    return {"basis": write_basis(writer, model.basis), "model": write_model(writer, model)}


def read_model(reader: Reader, entry: Entry, basis: BasisContents) -> ModelContents:
    def part(name: str) -> dict[str, Any]:
        return read_arrays(reader, entry[name])

    def scale(name: str) -> ErrorScale:
        return ErrorScale(**part(name)) if is_current else format_3.scale_by_layer(part(name))

    is_current = "terms" in entry

    network = SensorNetwork(
        grid=with_covariates(reader, entry, read_layout(entry["layout"], basis.grid.static)),
        clock=Clock(**{name: decode(value) for name, value in entry["clock"].items()}),
        table=read_dataset(reader, entry["sensor_table"]),
        valid=basis.pod.valid,
        varies=basis.pod.varies,
        **part("sensors"),
    )
    noise, warm_state = reader.array(entry["noise"]), read_dataset(reader, entry["warm_state"])
    if "prior" in entry:
        sites = Locations(**part("sites"))
        # Before version 3, every network was one patch.
        neighbourhoods = Neighbourhoods.whole(len(sites))
        if "neighbourhoods" in entry:
            neighbourhoods = Neighbourhoods(**part("neighbourhoods"))
        climatology = Climatology(**part("climatology"))
        series = _read_series(reader, entry["training"])
        if is_current:
            covariance = read_covariance(reader, entry)
        else:
            in_space = part("covariance"), part("patterns")
            covariance = format_3.covariance_in_time(*in_space, climatology, series)
        prior = Prior(
            climatology=climatology,
            covariance=covariance,
            sites=sites,
            neighbourhoods=neighbourhoods,
            error_scale=scale("error_scale"),
            # Version 2 has one scale for both.
            anomaly_scale=scale("anomaly_scale" if "anomaly_scale" in entry else "error_scale"),
            **part("prior"),
        )
        bias, variance = Cycle(**part("bias")), Cycle(**part("variance"))
        instruments = Instruments(bias=bias, variance=variance, **part("instruments"))
        field_noise, bounds = reader.array(entry["field_noise"]), reader.array(entry["bounds"])
    else:
        field_noise, bounds = noise, np.tile([-np.inf, np.inf], (len(noise), 1))
        network, noise, prior, instruments, series = format_1.upgrade(
            basis, network, noise, warm_state
        )
    # A model of version 1 may have been saved again since.
    series = format_1.with_cycles_of(network.clock, series)
    residual, distributions = entry.get("informed"), basis.transforms.distributions(bounds)
    if "distributions" in entry:
        pairs = zip(distributions, reader.array(entry["distributions"]), strict=True)
        distributions = tuple(
            replace(law, high=float(row[0]), least=float(row[1]), shape=row[2:])
            for law, row in pairs
        )
    kind: Callable[..., Estimator] = ModalEstimator
    if "background" in entry:
        linear, history, direct = part("background")["shares"].tolist()
        scales = scale("gain"), scale("unexplained")
        kind = partial(LocalEstimator, blend=Blend(linear, history, direct, *scales))
    of_readings = {}
    if is_current:
        rnn_name, rnn = entry["rnn"][0], read_tree(reader, entry["rnn"][1])
        stages = {name: read_tree(reader, own) for name, own in entry["stages"].items()}
    else:
        (rnn_name, rnn), stages = format_3.rnn(reader, entry), format_3.stages(reader, entry)
        outages = part("outages")
        of_readings = {f"reading_{name}": outages[name] for name in ("mean", "covariance")}
    model = ModelContents(
        basis=basis,
        network=network,
        estimator=kind(
            rnn=RNNS[rnn_name].rnn.from_stored(rnn),
            spin_up=SpinUp(**part("spin_up")),
            errors=ErrorModel(**part("errors")),
            prior=prior,
            instruments=instruments,
            level=Level(**part("level")) if "level" in entry else Level.fit(prior, series),
            **part("estimator") | of_readings,
        ),
        noise=noise,
        chunks=_chunks(entry["chunks"]),
        identity=entry["identity"],
        warm_state=warm_state,
        summary=decode(entry["summary"]),
        series=series,
        field_noise=field_noise,
        bounds=bounds,
        piles=reader.array(entry["piles"]) if "piles" in entry else piles_at_zero(basis, series),
        distributions=distributions,
        terrain=read_terrain(reader, entry, basis, series),
        recipe=_read_recipe(entry["recipe"]) if entry.get("recipe") else None,
        learnt={
            each.name: each.from_stored(stages[each.name]) for each in STAGES if each.name in stages
        },
        residual_model=residual
        and read_model(reader, residual["model"], read_basis(reader, residual["basis"])),
        added=entry.get("added") and _read_added(reader, entry["added"], network),
        sdeim_errors=entry.get("sdeim") and _read_errors(reader, entry["sdeim"]),
    )
    return model if is_current else model.with_sdeim_errors()


def _write_errors(writer: Writer, errors: SdeimErrors) -> Entry:
    return write_covariance(writer, errors.covariance) | write_arrays(writer, sdeim_errors=errors)


def _read_errors(reader: Reader, entry: Entry) -> SdeimErrors:
    return SdeimErrors(read_covariance(reader, entry), **read_arrays(reader, entry["sdeim_errors"]))


def _write_added(writer: Writer, added: AddedSensors) -> Entry:
    errors = added.instruments
    return {
        "sensor_table": write_dataset(writer, "sensor_table", added.network.table),
        **write_arrays(writer, sensors=added.network, bias=errors.bias, variance=errors.variance),
    }


def _read_added(reader: Reader, entry: Entry, own: SensorNetwork) -> AddedSensors:
    table = read_dataset(reader, entry["sensor_table"])
    bias, variance = (Cycle(**read_arrays(reader, entry[name])) for name in ("bias", "variance"))
    network = replace(own, table=table, **read_arrays(reader, entry["sensors"]))
    return AddedSensors(network, Instruments.of(bias, variance))


def _write_blend(writer: Writer, estimator: LocalEstimator) -> Entry:
    blend = estimator.blend
    shares = writer.array(
        "background_shares", np.array([blend.linear, blend.history, blend.direct])
    )
    scales = write_arrays(writer, gain=blend.remaining, unexplained=blend.unexplained)
    return {"background": {"shares": shares}, **scales}


def _write_recipe(recipe: Recipe) -> Entry:
    return {
        "estimator": name_of(recipe.settings),
        "settings": encode(asdict(recipe.settings)),
        "seed": int(recipe.seed),
    }


def _read_recipe(entry: Entry) -> Recipe:
    return Recipe(RNNS[entry["estimator"]].settings(**decode(entry["settings"])), entry["seed"])


def _write_series(writer: Writer, series: TrainingSeries) -> Entry:
    at_sites, at_probes = np.hsplit(series.values, [series.n_sites])
    return {
        "at_sites": writer.array("series_at_sites", at_sites),
        "at_probes": writer.array("series_at_probes", at_probes.astype(np.float32)),
        **write_arrays(writer, series=series, series_schedule=series.schedule, cells=series.cells),
    }


def _read_series(reader: Reader, entry: Entry) -> TrainingSeries:
    return TrainingSeries(
        schedule=Schedule(**read_arrays(reader, entry["series_schedule"])),
        cells=Locations(**read_arrays(reader, entry["cells"])),
        values=np.hstack([reader.array(entry[name]) for name in ("at_sites", "at_probes")]),
        **read_arrays(reader, entry["series"]),
    )


def _chunks(stored: list[list[int]] | None) -> SpatialChunks | None:
    return None if stored is None else tuple(map(tuple, stored))
