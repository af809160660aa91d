"""What format version 1 holds.

The names listed here are the format. If a class renames a field, map the old name to it here.
"""

from typing import Any

from xsdeim.contents import BasisContents, ModelContents, SpatialChunks
from xsdeim.labels.clock import Clock
from xsdeim.labels.readings import SensorNetwork
from xsdeim.numerics import tiling
from xsdeim.numerics.decomposition import Decomposition
from xsdeim.numerics.estimator import Estimator
from xsdeim.numerics.lstm import LstmNetwork
from xsdeim.numerics.modes import Modes
from xsdeim.numerics.network import Network
from xsdeim.numerics.outages import OutageFilter
from xsdeim.numerics.rehearsal import SpinUp
from xsdeim.numerics.reservoir import ReservoirNetwork, Units
from xsdeim.numerics.timeline import Schedule
from xsdeim.numerics.uncertainty import ErrorModel
from xsdeim.storage.archive import Reader, Writer
from xsdeim.storage.labelled import Entry, read_dataset, read_layout, write_dataset, write_layout
from xsdeim.storage.values import decode, encode

_ARRAYS = {
    "pod": (
        "mean",
        "variance",
        "truncation",
        "metric",
        "singular_values",
        "coefficients",
        "present",
    ),
    "schedule": ("intervals", "phases", "phase_step"),
    "sensors": ("cells", "limits"),
    "estimator": ("centre", "scale", "sensor_modes", "linear"),
    "outages": ("mean", "covariance", "forecast", "innovation"),
    "spin_up": ("trust", "excess", "shape"),
    "errors": ("joint", "sensitivity", "outage_excess"),
    "reservoir": ("whitening", "readout"),
    "units": ("values", "columns", "row_starts", "input_weights", "bias", "leak"),
    "lstm": ("whitening", "input_weights", "recurrent", "bias", "readout", "linear"),
}
_CLOCK = ("kind", "step", "regular", "cycles", "units", "calendar")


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
        **_write(writer, pod=basis.decomposition, schedule=basis.schedule),
    }


def read_basis(reader: Reader, entry: Entry) -> BasisContents:
    return BasisContents(
        grid=read_layout(entry["layout"], read_dataset(reader, entry["static"])),
        decomposition=Decomposition(**_read(reader, entry["pod"])),
        modes=Modes(reader.stacks(entry["modes"])),
        schedule=Schedule(**_read(reader, entry["schedule"])),
        chunks=_chunks(entry["chunks"]),
    )


def write_model(writer: Writer, model: ModelContents) -> Entry:
    estimator, sensors = model.estimator, model.network
    return {
        "layout": write_layout(model.grid),
        "clock": {name: encode(getattr(sensors.clock, name)) for name in _CLOCK},
        "sensor_table": write_dataset(writer, "sensor_table", sensors.table),
        "warm_state": write_dataset(writer, "warm_state", model.warm_state),
        "noise": writer.array("noise", model.noise),
        "chunks": model.chunks,
        "identity": model.identity,
        "summary": encode(model.summary),
        "network": _write_network(writer, estimator.network),
        **_write(
            writer,
            sensors=sensors,
            estimator=estimator,
            outages=estimator.outages,
            spin_up=estimator.spin_up,
            errors=estimator.errors,
        ),
    }


def read_model(reader: Reader, entry: Entry, basis: BasisContents) -> ModelContents:
    return ModelContents(
        basis=basis,
        network=SensorNetwork(
            grid=read_layout(entry["layout"], basis.grid.static),
            clock=Clock(**{name: decode(entry["clock"][name]) for name in _CLOCK}),
            table=read_dataset(reader, entry["sensor_table"]),
            valid=basis.decomposition.valid,
            **_read(reader, entry["sensors"]),
        ),
        estimator=Estimator(
            outages=OutageFilter(**_read(reader, entry["outages"])),
            network=_read_network(reader, entry["network"]),
            spin_up=SpinUp(**_read(reader, entry["spin_up"])),
            errors=ErrorModel(**_read(reader, entry["errors"])),
            **_read(reader, entry["estimator"]),
        ),
        noise=reader.array(entry["noise"]),
        chunks=_chunks(entry["chunks"]),
        identity=entry["identity"],
        warm_state=read_dataset(reader, entry["warm_state"]),
        summary=decode(entry["summary"]),
    )


def _write_network(writer: Writer, network: Network) -> Entry:
    if not isinstance(network, ReservoirNetwork):
        return _write(writer, lstm=network)
    flags = {"published": network.published, "n_linear": network.units.n_linear}
    return flags | _write(writer, reservoir=network, units=network.units)


def _read_network(reader: Reader, entry: Entry) -> Network:
    if "lstm" in entry:
        return LstmNetwork(**_read(reader, entry["lstm"]))
    units = Units(n_linear=entry["n_linear"], **_read(reader, entry["units"]))
    return ReservoirNetwork(
        units=units, published=entry["published"], **_read(reader, entry["reservoir"])
    )


def _write(writer: Writer, **parts: Any) -> Entry:
    return {
        part: {name: writer.array(f"{part}_{name}", getattr(owner, name)) for name in _ARRAYS[part]}
        for part, owner in parts.items()
    }


def _read(reader: Reader, entry: Entry) -> dict[str, Any]:
    return {name: reader.array(each) for name, each in entry.items()}


def _chunks(stored: list[list[int]] | None) -> SpatialChunks | None:
    return None if stored is None else tuple(map(tuple, stored))
