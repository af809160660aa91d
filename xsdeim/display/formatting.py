"""Text and HTML summaries of a basis, a model and an analysis. They compute no field."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from xsdeim.contents.basis import BasisContents
from xsdeim.contents.model import ModelContents
from xsdeim.estimating.results.calls import AnyResults
from xsdeim.estimating.results.labelled import NoResults
from xsdeim.fitting.decompose import PodPlan
from xsdeim.labels.grid.layout import Grid
from xsdeim.numerics.instruments.screening import Flag

# A summary cuts a value after so many characters, lists so many sites, and wraps at this width.
_MAX_VALUE = 200
_MAX_SITES = 20
_WIDTH = 100
# Greys are translucent and text inherits its colour, so that any theme works.
_CSS = """
.xsdeim {max-width: 54em; line-height: 1.5; overflow-wrap: anywhere}
.xsdeim .xsdeim-title {padding: 0.2em 0; border-bottom: 1px solid #8886; opacity: 0.75}
.xsdeim summary {display: list-item; margin-top: 0.3em; font-weight: 600; cursor: pointer}
.xsdeim dl {display: grid; grid-template-columns: 11em 1fr; gap: 0 1em; margin: 0.3em 0}
.xsdeim dl dt, .xsdeim dl dd {float: none; width: auto; margin: 0; padding: 0; font-weight: 400}
.xsdeim dl dt {opacity: 0.75; padding-left: 1.1em}
.xsdeim .xsdeim-track {display: inline-block; width: 12em; margin-right: 0.7em; background: #8883}
.xsdeim .xsdeim-bar {display: block; height: 0.7em; background: #3b8ed0}
"""

Rows = list[tuple[str, str]]


@dataclass(frozen=True)
class _Section:
    """Details are folded in HTML and left out of text. ``bars`` has a fraction for each row."""

    title: str
    rows: Rows
    is_detail: bool = False
    bars: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Summary:
    """What a repr says, as plain text that is escaped only when it becomes HTML."""

    name: str
    rows: Rows
    sections: list[_Section]

    def text(self) -> str:
        lines = [f"<xsdeim.{self.name}>", *_aligned(self.rows, "")]
        for section in self.sections:
            if section.rows and not section.is_detail:
                lines += [f"{section.title}:", *_aligned(section.rows, "    ")]
        return "\n".join(lines)

    def html(self) -> str:
        sections = "".join(
            f"<details{'' if section.is_detail else ' open'}><summary>{escape(section.title)}"
            f"</summary>{_definitions(section.rows, section.bars)}</details>"
            for section in self.sections
            if section.rows
        )
        return (
            f'<div class="xsdeim"><style>{_CSS}</style><div class="xsdeim-title">'
            f"xsdeim.{self.name}</div>{_definitions(self.rows, [])}{sections}</div>"
        )


def summarise_basis(source: PodPlan | BasisContents) -> Summary:
    if isinstance(source, PodPlan):
        grid, n_steps = source.training.grid, source.training.n_steps
        modes = f"{source.n_modes}, not computed yet"
    else:
        grid, n_steps = source.grid, len(source.pod.coefficients)
        modes = _modes(source)
    rows = [*_fields(grid), ("snapshots", str(n_steps)), ("modes", modes)]
    return Summary("Basis", rows, _attributes(grid))


def summarise_model(model: ModelContents) -> Summary:
    chosen = model.summary
    placement = "at given sites" if chosen["placement"] == "given" else "placed by {placement!r}"
    sensors = f"{chosen['n_sensors']}, {placement.format_map(chosen)}"
    if not chosen["n_sensors"]:
        sensors = "none, for points alone"
    if model.added is not None:
        sensors += f", and {len(model.added.network.cells)} added"
    rows = [
        *_fields(model.grid),
        ("snapshots", "{n_snapshots}, {cadence} apart".format_map(chosen)),
        ("modes", _modes(model.basis)),
        ("sensors", sensors),
    ]
    noise = np.sqrt(model.estimator.instruments.variance.mean) / model.estimator.scale
    if noise.any():
        owners = model.grid.owners(model.network.cells)
        fields = model.transforms.described(model.grid).fields
        levels = [
            f"{_span(noise[owners == number])} {fields[number].units or ''}".strip()
            for number in np.unique(owners)
        ]
        rows.append(("noise", ", ".join(levels)))
    if np.isfinite(model.bounds).any():
        ranges = [
            f"{low:g} to {high:g} {each.units or ''}".strip()
            for each, (low, high) in zip(model.grid.fields, model.bounds, strict=True)
        ]
        rows.append(("bounds", ", ".join(ranges)))
    rows += [(key, chosen[key]) for key in ("transform", "record") if key in chosen]
    errors = chosen["cross_validated_error"]
    where = " at withheld stations" * model.is_of_stations
    if model.all_sensors.is_own_record:
        # Every cell is read, so only an error between them says anything. Old models lack that.
        errors = {"sdeim": errors["sdeim"]} if where and errors["sdeim"] >= 0.0005 else {}
    sections = [
        _Section(
            f"Cross-validated error{where} (the training mean scores 100 %)",
            [(method, _percent(error)) for method, error in errors.items()],
            bars=list(errors.values()),
        ),
        _Section(
            "Predictors (the share of the error that each removes, without readings)",
            [
                (name, ", ".join(f"{_percent(gain)} {how}" for how, gain in gains.items()))
                for name, gains in chosen.get("predictors", {}).items()
            ],
        ),
        _Section(
            "Covariates (the share of the error that each removes, at withheld places)",
            [(name, _percent(gain)) for name, gain in chosen.get("covariates", {}).items()],
        ),
        _estimator(chosen),
        _Section("Sites", _sites(model), is_detail=True),
        *_attributes(model.grid),
    ]
    return Summary("Model", rows, sections)


def summarise_analysis(results: AnyResults) -> Summary:
    if isinstance(results, NoResults):
        return Summary("Analysis", [*_fields(results.grid), ("steps", "none")], [])
    estimation, labels = results.estimation, results.estimation.readings.times.labels
    options, flags = estimation.options, estimation.by_sensor()[0]
    n_given = 0 if estimation.given is None else len(estimation.given.rows)
    n_good = int(estimation.good_points()[estimation.point_numbers >= 0].sum())
    rows = [
        *_fields(results.grid),
        ("steps", f"{len(labels)}, from {labels[0]} to {labels[-1]}"),
        ("method", f"{options.method}, {'causal' if options.causal else 'in hindsight'}"),
    ]
    used = {
        "readings": int((flags == Flag.GOOD).sum()),
        "points": n_good,
        "lazy images": estimation.n_unread_images,
        **estimation.inputs.source_names,
    }
    faults = Flag.IMPOSSIBLE, Flag.STUCK, Flag.OUTLIER
    left_out = {f"{flag.name.lower()} readings": int((flags == flag).sum()) for flag in faults}
    left_out["points"] = n_given - n_good
    if estimation.open_means is not None:
        left_out["means that end later"] = len(estimation.open_means.times)
    sections = [
        _Section(title, [(name, str(what)) for name, what in entries.items() if what])
        for title, entries in (("Used", used), ("Left out", left_out))
    ]
    return Summary("Analysis", rows, sections)


def _fields(grid: Grid) -> Rows:
    rows: Rows = []
    for each in grid.fields:
        name = "" if each.name is None else f"{each.name} "
        sizes = ", ".join(f"{dim}: {grid.sizes[dim]}" for dim in each.space)
        units = "" if each.units is None else f" [{each.units}]"
        rows.append(("" if rows else "field", f"{name}({sizes}) {each.dtype}{units}"))
    return rows


def _modes(basis: BasisContents) -> str:
    pod = basis.pod
    share = _percent(pod.mode_variance.sum() / pod.total_variance)
    return f"{basis.n_modes}, with {share} of the variance"


def _estimator(chosen: Mapping[str, Any]) -> _Section:
    """The blend's members by share, and whatever else the training chose."""
    shown = ("n_modes", "n_sensors", "n_snapshots", "cadence", "placement", "estimator", "record")
    rows: Rows = []
    for expert in sorted(chosen.get("experts", []), key=lambda expert: -expert["share"]):
        if expert["share"] >= 0.0005:
            settings = [f"{k} {_value(v)}" for k, v in expert.items() if k not in ("name", "share")]
            rows.append((expert["name"], f"{_percent(expert['share'])}: {', '.join(settings)}"))
    rows += [
        (key, _value(value))
        for key, value in chosen.items()
        if key
        not in (
            *shown,
            "experts",
            "cross_validated_error",
            "predictors",
            "covariates",
            "transform",
            "n_added_sensors",
        )
        and value not in ([], {})
    ]
    return _Section(f"Estimator ({chosen['estimator']})", rows)


def _sites(model: ModelContents) -> Rows:
    table, labels = model.all_sensors.table, model.all_sensors.labels
    columns = {name: each.values for name, each in table.coords.items() if name != "sensor"}
    rows = [
        (str(label), ", ".join(f"{name} {_value(v[row], 6)}" for name, v in columns.items()))
        for row, label in enumerate(labels[:_MAX_SITES])
    ]
    if len(labels) > _MAX_SITES:
        rows.append(("...", f"{len(labels) - _MAX_SITES} more in Model.sensors"))
    return rows


def _attributes(grid: Grid) -> list[_Section]:
    return [
        _Section(
            "Attributes" if each.name is None else f"Attributes of {each.name}",
            [(str(key), str(value)) for key, value in each.attrs.items()],
            is_detail=True,
        )
        for each in grid.fields
    ]


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{each:.3g}" for each in (values.min(), values.max())))


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.1f} %"


def _value(value: Any, digits: int = 3) -> str:
    if isinstance(value, list):
        return ", ".join(map(_value, value))
    if isinstance(value, dict):
        return ", ".join(f"{key} {_value(each)}" for key, each in value.items())
    is_float = isinstance(value, float) or getattr(value, "dtype", None) == "float32"
    return f"{value:.{digits}g}" if is_float else str(value)


def _tidy(text: str) -> str:
    """One line of bounded length, with no character that would steer a terminal."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[: _MAX_VALUE + 1])
    return text if len(text) <= _MAX_VALUE else text[: _MAX_VALUE - 3] + "..."


def _aligned(rows: Rows, indent: str) -> list[str]:
    width = max((len(_tidy(key)) for key, _ in rows), default=0) + 2
    return [
        textwrap.fill(
            f"{indent}{_tidy(key):<{width}}{_tidy(value)}",
            _WIDTH,
            subsequent_indent=indent + " " * width,
        )
        for key, value in rows
    ]


def _definitions(rows: Rows, bars: list[float]) -> str:
    items = (
        f"<dt>{escape(_tidy(key))}</dt><dd>{_bar(bars[row]) if bars else ''}"
        f"{escape(_tidy(value))}</dd>"
        for row, (key, value) in enumerate(rows)
    )
    return f"<dl>{''.join(items)}</dl>"


def _bar(fraction: float) -> str:
    bar = f'<span class="xsdeim-bar" style="width: {min(1.0, fraction):.0%}"></span>'
    return f'<span class="xsdeim-track">{bar}</span>'
