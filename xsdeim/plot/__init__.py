"""``Model.plot``. Matplotlib is imported when the first picture is drawn."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.contents.model import ModelContents
from xsdeim.design.impact import impact
from xsdeim.estimating.estimation import Estimation
from xsdeim.estimating.inputs import Inputs, Options
from xsdeim.estimating.marginals import training_mean
from xsdeim.estimating.results.chances import answer, ask_probability
from xsdeim.estimating.results.labelled import Results
from xsdeim.labels.grid.decoding.fields import Data
from xsdeim.labels.grid.layout import Field
from xsdeim.numerics.checks import check_count
from xsdeim.numerics.marginals.censored import Censored
from xsdeim.plot.curves import draw_errors, draw_spectrum
from xsdeim.plot.drawing import (
    amounts,
    axis_label,
    colour_scale,
    diverging,
    draw,
    drawable,
    make_axes,
)
from xsdeim.plot.marks import draw_stations, mark_points, mark_sensors
from xsdeim.plot.section import Section
from xsdeim.plot.snapshot import Snapshot, one_step, select_runs
from xsdeim.scoring.evaluate import evaluate
from xsdeim.scoring.validate import validate

_DEFAULT_MODES = 6
_MAX_LABELS = 30
_METHOD_TITLES = {
    "sdeim": "Reconstruction",
    "direct": "Reconstruction by the RNN alone",
    "linear": "Reconstruction by regression",
    "qdeim": "Reconstruction by Q-DEIM",
}


class ModelPlots:
    """Pictures of a model, as ``model.plot``. Each method returns the axes that it drew on."""

    def __init__(self, contents: ModelContents) -> None:
        self._model = contents

    def sensors(
        self,
        *,
        labels: bool | None = None,
        variable: Hashable = None,
        sel: Mapping[Any, Any] | None = None,
        at: Any = None,
        ax: Any = None,
        subplot_kws: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> Any:
        """The sensors, on the standard deviation of the training field.

        On a map, crosses mark sensors at other levels or of other variables.

        Parameters
        ----------
        labels : bool, optional
            Write each sensor's label beside it. By default, if there are at most 30.
        variable : hashable, optional
            Which variable to show, if the model has several.
        sel : dict, optional
            A label for each dimension to leave out, such as ``{"depth": 50}``. A number selects
            the nearest.
        at : DataArray or Dataset, optional
            Draw on this grid, as for `Model.reconstruct`. A model of stations alone needs one for
            a map.
        ax : matplotlib.axes.Axes, optional
            Plain or cartopy axes. By default those of a new figure.
        subplot_kws : dict, optional
            For the axes of a new figure, such as a cartopy ``projection``.
        **kwargs
            For ``pcolormesh``; on unstructured grids ``scatter``, and in one dimension ``plot``.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xsdeim
        >>> model = xsdeim.systems.lorenz96(200).sdeim.fit(20, 10)
        >>> model.plot.sensors().get_title()
        '10 sensors'
        """
        model = self._model
        section = Section.at(model, variable, sel, at)
        (ax,) = make_axes(ax, 1, section, subplot_kws)
        pod, field, count = model.basis.pod, section.field, len(model.all_sensors.cells)
        spread = section.take(by_cell := np.where(pod.valid, np.sqrt(pod.variance), np.nan))
        label = axis_label(field.name, self._analysed(field), "standard deviation of {}")
        colours = by_cell[model.all_sensors.cells], draw(ax, section, spread, label, {}, kwargs)
        labels = count <= _MAX_LABELS if labels is None else labels
        mark_sensors(ax, section, spread, model.all_sensors, kwargs, colours=colours, labels=labels)
        ax.set_title(_title(f"{count} sensor{'s' * (count != 1)}", section.caption))
        return ax

    def stations(
        self,
        readings: Any,
        *,
        predictors: Any = None,
        background: Any = None,
        variable: Hashable = None,
        sel: Mapping[Any, Any] | None = None,
        at: Any = None,
        ax: Any = None,
        subplot_kws: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> np.ndarray:
        """Each station's bias and skill, from `Model.validate`.

        The bias is the calibrated one plus what these readings still show, and with a transform
        only the latter. The skill is one less the ratio of ``rmse`` to ``climatology_rmse``.

        Parameters
        ----------
        readings, predictors, background
            As for `Model.validate`.
        ax : array of matplotlib.axes.Axes, optional
            Two of them.
        variable, sel, at, subplot_kws
            As for `sensors`.
        **kwargs
            For ``scatter``.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(240)
        >>> model = field[:200].sdeim.fit(20, 10)
        >>> [ax.get_title() for ax in model.plot.stations(model.observe(field[200:]))]
        ['bias', 'skill']
        """
        model, network = self._model, self._model.all_sensors
        section = Section.at(model, variable, sel, at)
        scores = validate(model, readings, None, None, predictors, background)
        axes = make_axes(ax, 2, section, subplot_kws)
        is_plain = ~model.transforms.applies[model.grid.owners(network.cells)]
        bias = scores["bias"].values + is_plain * np.nan_to_num(network.table.get("bias", 0))
        label = axis_label(section.field.name, section.field.attrs, "bias of {}")
        scale = diverging(bias[section.holds(network.cells)])
        draw_stations(axes[0], section, network, bias, label, scale, kwargs)
        skill = (1 - scores["rmse"] / scores["climatology_rmse"]).values
        scale = {"cmap": "viridis", "vmin": 0, "vmax": 1}
        draw_stations(axes[1], section, network, skill, "skill over climatology", scale, kwargs)
        for panel, title in zip(axes, ["bias", "skill"], strict=True):
            panel.set_title(_title(title, section.caption))
        return axes

    def impact(
        self,
        target: Any = None,
        *,
        variable: Hashable = None,
        sel: Mapping[Any, Any] | None = None,
        at: Any = None,
        ax: Any = None,
        subplot_kws: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> Any:
        """What losing each sensor would cost, from `Model.impact`.

        Parameters
        ----------
        target : DataArray, optional
            One index, as for `Basis.place_sensors`. By default the whole field.
        variable, sel, at, ax, subplot_kws
            As for `sensors`.
        **kwargs
            For ``scatter``.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xsdeim
        >>> model = xsdeim.systems.lorenz96(200).sdeim.fit(20, 10)
        >>> model.plot.impact().get_title()
        'impact'
        """
        section, rises = Section.at(self._model, variable, sel, at), impact(self._model, target)
        own = rises.get(f"impact_{section.field.name}", rises["impact"])
        if own.ndim > 1:
            raise ValueError("A map shows one target. Give one of the dict's values.")
        (ax,) = make_axes(ax, 1, section, subplot_kws)
        label, scale = axis_label(own.name, own.attrs), {"cmap": "magma_r", "vmin": 0}
        draw_stations(ax, section, self._model.all_sensors, own.values, label, scale, kwargs)
        ax.set_title(_title("impact", section.caption))
        return ax

    def spectrum(self, *, ax: Any = None, **kwargs: Any) -> Any:
        """Each mode's share of the variance, and the share that is left after it.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.
        **kwargs
            For ``plot``.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xsdeim
        >>> model = xsdeim.systems.lorenz96(200).sdeim.fit(20, 10)
        >>> model.plot.spectrum().get_yscale()
        'log'
        """
        (ax,) = make_axes(ax)
        draw_spectrum(ax, self._model.basis.pod, kwargs)
        return ax

    def modes(
        self,
        mode: int | Iterable[int] | None = None,
        *,
        variable: Hashable = None,
        sel: Mapping[Any, Any] | None = None,
        at: Any = None,
        ax: Any = None,
        subplot_kws: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> np.ndarray:
        """POD modes, a panel each, on diverging scales.

        Parameters
        ----------
        mode : int or iterable of int, optional
            Which modes, counted from 1. By default the first six.
        ax : array of matplotlib.axes.Axes, optional
            One for each mode.
        variable, sel, at, subplot_kws, **kwargs
            As for `sensors`.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes

        Examples
        --------
        >>> import xsdeim
        >>> model = xsdeim.systems.lorenz96(200).sdeim.fit(20, 10)
        >>> len(model.plot.modes([1, 2, 20]))
        3
        """
        basis = self._model.basis
        pod, numbers = basis.pod, _mode_numbers(mode, basis.n_modes)
        section = Section.at(self._model, variable, sel, at)
        axes = make_axes(ax, len(numbers), section, subplot_kws)
        attrs = {k: v for k, v in self._analysed(section.field).items() if k != "units"}
        label = axis_label(section.field.name, attrs, "mode of {}")
        patterns = basis.modes.combine(np.eye(basis.n_modes)[np.subtract(numbers, 1)])
        for panel, number, pattern in zip(axes, numbers, patterns, strict=True):
            values = section.take(np.where(pod.valid, pattern, np.nan))
            draw(panel, section, values, label, diverging(values), kwargs)
            share = 100 * pod.mode_variance[number - 1] / pod.total_variance
            panel.set_title(_title(f"mode {number} ({share:.3g} %)", section.caption))
        return axes

    def reconstruction(
        self,
        field: Data,
        readings: Any = None,
        *,
        points: Any = None,
        predictors: Any = None,
        background: Any = None,
        time: Any = None,
        method: str = "sdeim",
        anomaly: bool = False,
        variable: Hashable = None,
        sel: Mapping[Any, Any] | None = None,
        at: Any = None,
        ax: Any = None,
        subplot_kws: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> np.ndarray:
        """The truth, its reconstruction with the sensors, and the error, side by side.

        With ``at``, the field stays where it was measured, and the last panel is the standard
        error, since the truth is unknown there.

        Parameters
        ----------
        field : DataArray or Dataset
            The truth. Pass the whole record: the estimate uses the history up to ``time``.
        readings : DataArray, Dataset or DataFrame, optional
            By default the field's own values at the sensors.
        points : DataFrame, path, Dataset or DataArray, optional
            As for `Model.reconstruct`. Those of this step are triangles, outlines or lines.
        predictors, background
            As for `Model.reconstruct`.
        time : label, optional
            The step to show. By default the last.
        method : {"sdeim", "direct", "linear", "qdeim"}, default "sdeim"
            See `Model.reconstruct`.
        anomaly : bool, default False
            Subtract the training mean, and use a diverging scale.
        ax : array of matplotlib.axes.Axes, optional
            Three of them.
        variable, sel, at, subplot_kws, **kwargs
            As for `sensors`. ``sel`` also chooses an ensemble's member. The error keeps its own
            colour scale.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(240)
        >>> model = field[:200].sdeim.fit(20, 10)
        >>> truth, estimate, error = model.plot.reconstruction(field[200:], time=55.0)
        >>> truth.get_title()
        'True field\\ntime = 55'
        """
        model, sel = self._model, dict(sel or {})
        outside = set(getattr(field, "dims", ())) - {*model.grid.sizes, model.grid.time_dim}
        runs = {dim: sel.pop(dim) for dim in outside & sel.keys()}
        section = Section.at(model, variable, sel, at)
        own = section.own or section
        given = select_runs(field, runs), select_runs(readings, runs), points
        now = Snapshot.of(model, *given, time, method, at, predictors, background)
        axes = make_axes(ax, 3, section, subplot_kws)
        truth, estimate = own.take(now.truth), section.lay_out(now.estimate)
        read, points = now.readings, now.points
        if anomaly:
            mean = training_mean(model.basis)
            read = read - mean[model.all_sensors.cells]
            points = replace(
                points, values=points.values - points.footprints.sums(points.locations, mean.take)
            )
            truth, estimate = truth - own.take(mean), estimate - section.take(mean)
        name, attrs = section.field.name, section.field.attrs

        label = axis_label(name, attrs, "anomaly of {}" if anomaly else "{}")
        number = [each.name for each in model.grid.fields].index(name)
        is_amount = model.transforms[number] or np.nanmin(truth, initial=1) == 0
        scale = (diverging if anomaly else amounts if is_amount else colour_scale)(truth, estimate)
        draw(axes[0], own, truth, label, scale, kwargs)
        shown = draw(axes[1], section, estimate, label, scale, kwargs)
        mark_sensors(axes[1], section, estimate, model.all_sensors, kwargs, colours=(read, shown))
        mark_points(axes[1], section, estimate, points, shown, kwargs)
        if section.y is None:
            limits = [panel.get_ylim() for panel in axes[:2]]
            for panel in axes[:2]:
                panel.set_ylim(np.min(limits), np.max(limits))
        style = {k: v for k, v in kwargs.items() if k not in ("cmap", "norm", "vmin", "vmax")}
        if at is None:
            error, third = estimate - truth, "Error of the reconstruction"
            label, scale = axis_label(name, attrs, "error in {}"), diverging(error)
        else:
            error, third = section.lay_out(now.standard_error), "Standard error"
            label, scale = axis_label(name, attrs, "standard error of {}"), {"cmap": "magma_r"}
        draw(axes[2], section, error, label, scale, style)
        caption = ", ".join(filter(None, [now.caption, section.caption]))
        first = "Measured" if model.is_of_stations else "True field"
        for panel, title in zip(axes, [first, _METHOD_TITLES[method], third], strict=True):
            panel.set_title(_title(title, caption))
        return axes

    def probability(
        self,
        readings: Any = None,
        *,
        above: Any = None,
        below: Any = None,
        time: Any = None,
        state: xr.Dataset | None = None,
        points: Any = None,
        predictors: Any = None,
        background: Any = None,
        variable: Hashable = None,
        sel: Mapping[Any, Any] | None = None,
        at: Any = None,
        ax: Any = None,
        subplot_kws: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> Any:
        """The chance that the field is above or below a value, with the sensors.

        Parameters
        ----------
        readings, above, below, state, points, predictors, background
            As for `Model.probability`, with a single threshold.
        time : label, optional
            The step to show. By default the last.
        variable, sel, at, ax, subplot_kws, **kwargs
            As for `sensors`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(240)
        >>> model = field[:200].sdeim.fit(20, 10)
        >>> model.plot.probability(model.observe(field[200:]), above=5, time=55.0).get_title()
        'time = 55'
        """
        model, section = self._model, Section.at(self._model, variable, sel, at)
        question = ask_probability(model.grid, above, below)
        given = Inputs.of(model, readings, points, predictors, background)
        estimation = Estimation(model, given, state, Options())
        estimation.warn()
        # With a chunk for each step, only the one that is shown gets computed.
        results = Results.at(estimation, dict.fromkeys(estimation.readings.leading, 1), at)
        chances, caption = one_step(model, answer(results, Censored.probability, question), time)
        own = chances[section.field.name] if model.grid.is_dataset else chances
        if extra := [dim for dim in own.dims if dim not in section.field.space]:
            raise ValueError(f"The chances also vary along {extra[0]!r}. Give one of its values.")
        values = section.lay_out_field(np.asarray(own.transpose(*section.field.space)))
        (ax,) = make_axes(ax, 1, section, subplot_kws)
        label = axis_label(None, {"long_name": own.attrs["long_name"]})
        draw(ax, section, values, label, {"cmap": "YlGnBu", "vmin": 0, "vmax": 1}, kwargs)
        mark_sensors(ax, section, values, model.all_sensors, kwargs)
        ax.set_title(_title(caption, section.caption))
        return ax

    def errors(
        self,
        field: Data,
        readings: Any = None,
        *,
        predictors: Any = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Each method's relative error over time, averaged over an ensemble's members.

        Parameters
        ----------
        field, readings, predictors
            As for `Model.evaluate`.
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.
        **kwargs
            For ``plot``.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xsdeim
        >>> field = xsdeim.systems.lorenz96(240)
        >>> model = field[:200].sdeim.fit(20, 10)
        >>> len(model.plot.errors(field[200:]).lines)
        5
        """
        errors = evaluate(self._model, field, readings, None, predictors)["relative_error"]
        dim = self._model.grid.time_dim
        if dim not in errors.dims:
            raise ValueError(
                "The field is a single snapshot. Pass a record to see errors over time."
            )
        (ax,) = make_axes(ax)
        draw_errors(ax, errors, dim, kwargs)
        return ax

    def _analysed(self, field: Field) -> Mapping[Any, Any]:
        """The attributes of what the basis holds of a field, which may be transformed."""
        grid = self._model.transforms.described(self._model.grid)
        return next(each.attrs for each in grid.fields if each.name == field.name)


def _title(*lines: str) -> str:
    return "\n".join(drawable(line) for line in lines if line)


def _mode_numbers(mode: int | Iterable[int] | None, n_modes: int) -> list[int]:
    if mode is None:
        return list(range(1, min(n_modes, _DEFAULT_MODES) + 1))
    numbers = [check_count("mode", n) for n in (mode if isinstance(mode, Iterable) else [mode])]
    if not numbers or max(numbers) > n_modes:
        raise ValueError(f"The model has the modes 1 to {n_modes}. Choose from those, not {mode}.")
    return numbers
