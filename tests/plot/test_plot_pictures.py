import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose
from synthetic import QUICK, split, temperature


def shown(ax):
    return ax.collections[0].get_array().filled(np.nan)


def test_sensors_lie_on_the_standard_deviation(model, train):
    ax = model.plot.sensors()
    mesh, dots = ax.collections
    assert_allclose(shown(ax), train.std("time"))
    assert_allclose(dots.get_offsets(), np.column_stack([model.sensors.lon, model.sensors.lat]))
    assert [text.get_text() for text in ax.texts] == ["0", "1", "2", "3"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon [degrees_east]", "lat [degrees_north]")
    label = " ".join(mesh.colorbar.ax.get_ylabel().split())
    assert label == "standard deviation of sea surface temperature [K]"


def test_given_axes_and_styles_are_used(model):
    figure, ax = plt.subplots()
    assert model.plot.sensors(ax=ax, labels=False, cmap="magma", vmax=7) is ax
    assert plt.get_fignums() == [figure.number]
    assert (ax.collections[0].cmap.name, ax.collections[0].norm.vmax) == ("magma", 7)
    assert not ax.texts


def test_spectrum(model):
    each, left = model.plot.spectrum().lines
    share = 100 * model.basis.explained_variance_ratio
    assert_allclose(each.get_xydata(), np.column_stack([share["mode"], share]))
    assert_allclose(left.get_ydata(), 100 - share.cumsum())


@pytest.mark.parametrize(("mode", "numbers"), [(None, range(1, 7)), (10, [10]), ([3, 1], [3, 1])])
def test_modes_are_on_scales_centred_on_zero(model, mode, numbers):
    for ax, number in zip(model.plot.modes(mode), numbers, strict=True):
        expected = model.basis.modes.sel(mode=number)
        assert_allclose(shown(ax), expected)
        assert_allclose(
            ax.collections[0].get_clim(), np.array([-1, 1]) * float(abs(expected).max())
        )
        assert ax.get_title().startswith(f"mode {number} (")


@pytest.mark.parametrize("method", ["sdeim", "qdeim"])
def test_reconstruction_shows_truth_estimate_and_error(model, held_out, method):
    day = "2001-05-20"
    truth, estimate, error = model.plot.reconstruction(held_out, time=day, method=method)
    expected = model.reconstruct(model.observe(held_out), method=method).sel(time=day)
    assert_allclose(shown(truth), held_out.sel(time=day))
    assert_allclose(shown(estimate), expected, rtol=1e-12)
    assert_allclose(shown(error), expected - held_out.sel(time=day), atol=1e-9)
    assert truth.collections[0].get_clim() == estimate.collections[0].get_clim()
    assert sum(error.collections[0].get_clim()) == 0
    assert truth.get_title() == f"True field\n{day}"


def test_reconstruction_uses_the_history_in_any_order(model, held_out):
    alone = shown(model.plot.reconstruction(held_out[20])[1])
    informed = shown(model.plot.reconstruction(held_out[::-1], time=held_out.time[20])[1])
    assert_allclose(alone, model.reconstruct(model.observe(held_out[20])), rtol=1e-12)
    assert_allclose(informed, model.reconstruct(model.observe(held_out))[20], rtol=1e-12)
    assert np.nanmax(abs(alone - informed)) > 0.01


def test_reconstruction_reads_no_later_chunk(model, held_out):
    def guard(block, block_id=None):
        assert block_id[0] == 0
        return block

    data = held_out.chunk(time=10).data
    lazy = held_out.copy(data=data.map_blocks(guard, meta=data._meta))
    assert_allclose(shown(model.plot.reconstruction(lazy, time="2001-05-05")[0]), held_out[4])


def test_reconstruction_from_given_readings_as_anomalies(model, held_out):
    readings = (model.observe(held_out) + 0.3).where(lambda each: each.sensor > 0)
    axes = model.plot.reconstruction(held_out, readings, time="2001-05-05", anomaly=True)
    assert_allclose(shown(axes[0]), held_out[4] - model.basis.mean)
    assert_allclose(shown(axes[1]), model.reconstruct(readings)[4] - model.basis.mean, atol=1e-9)
    assert sum(axes[0].collections[0].get_clim()) == 0


def test_the_error_keeps_its_own_scale(model, held_out):
    truth, _, error = model.plot.reconstruction(held_out, norm=LogNorm(280, 300), cmap="magma")
    assert truth.collections[0].get_clim() == (280, 300)
    assert (error.collections[0].cmap.name, sum(error.collections[0].get_clim())) == ("RdBu_r", 0)


def test_an_ensemble_has_a_member_chosen_or_its_errors_averaged(model, held_out):
    runs = xr.concat([held_out, held_out + 1], "run").assign_coords(run=["a", "b"])
    assert_allclose(shown(model.plot.reconstruction(runs, sel={"run": "b"})[0]), held_out[-1] + 1)
    with pytest.raises(ValueError, match="sel={'run': ...}"):
        model.plot.reconstruction(runs)
    expected = 100 * model.evaluate(runs).relative_error.mean("run").loc["sdeim"]
    assert_allclose(model.plot.errors(runs).lines[0].get_ydata(), expected)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_errors_by_method_over_time(calendar):
    times = xr.date_range("2001-01-01", periods=150, calendar=calendar)
    train, test = split(temperature().assign_coords(time=times))
    model = train.sdeim.fit(8, 3, estimator=QUICK)
    ax = model.plot.errors(test)
    ax.figure.canvas.draw()
    for line, errors in zip(ax.lines, 100 * model.evaluate(test).relative_error, strict=True):
        assert line.get_label() == f"{errors['method'].item()} ({errors.mean():.1f} %)"
        assert_allclose(line.get_ydata(), errors)
        assert list(line.get_xdata()) == list(test.time.values)
    truth = model.plot.reconstruction(test, time="2001-05-20")[0]
    assert_allclose(shown(truth), test.sel(time="2001-05-20").squeeze())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plot, field: plot.modes(11), "modes 1 to 10"),
        (lambda plot, field: plot.modes(0), "at least 1"),
        (lambda plot, field: plot.modes([1, 2], ax=[None]), "2 panels, and ax 1"),
        (lambda plot, field: plot.sensors(variable="wind"), r"\['sst'\] with variable="),
        (lambda plot, field: plot.sensors(sel={"depth": 0}), "sel names 'depth'"),
        (lambda plot, field: plot.reconstruction(field, time="1999"), "matches 0 steps"),
        (lambda plot, field: plot.reconstruction(field, time="2001-05"), "matches 30 steps"),
        (lambda plot, field: plot.reconstruction(field, method="best"), "Unknown method"),
        (lambda plot, field: plot.reconstruction(field[:, 1:]), "another grid"),
        (lambda plot, field: plot.errors(field[0]), "single snapshot"),
    ],
)
def test_mistakes_are_named_and_leave_no_figure(model, held_out, call, message):
    with pytest.raises(ValueError, match=message):
        call(model.plot, held_out)
    assert not plt.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match=r"\[plot\]"):
            model.plot.spectrum()


def test_importing_the_package_leaves_matplotlib_alone():
    code = "import sys, xsdeim; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.filterwarnings("ignore:The readings disagree")
def test_stations_show_bias_and_skill(model, held_out):
    readings = model.observe(held_out) + np.array([0.5, 0, 0, 0])
    scores = model.validate(readings)
    bias, skill = (ax.collections[-1] for ax in model.plot.stations(readings))
    assert_allclose(bias.get_offsets(), np.column_stack([model.sensors.lon, model.sensors.lat]))
    assert_allclose(bias.get_array(), scores.bias)
    assert_allclose(skill.get_array(), 1 - scores.rmse / scores.climatology_rmse)
