import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import QUICK, anomalies, temperature

FIELD = temperature(60)


def fit(field, **options):
    return field.sdeim.fit(6, 3, estimator=QUICK, placement="variance", **options)


def shown(ax):
    return ax.collections[0].get_array().filled(np.nan)


def dots(ax):
    return np.asarray(ax.collections[-1].get_offsets())


def centres(ax):
    corners = np.asarray(ax.collections[0].get_coordinates())
    return np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2, -1, 0)


def curvilinear(west):
    j, i = np.indices(FIELD.shape[1:])
    coords = {
        "lat": (("j", "i"), 10.0 + j + 0.2 * i),
        "lon": (("j", "i"), (west + i - 0.2 * j) % 360),
    }
    return xr.DataArray(FIELD.values, coords, ("time", "j", "i"))


def with_depth():
    values = anomalies(60, (3, 5, 6))
    coords = {
        "depth": ("depth", [0, 50, 200], {"units": "m"}),
        "lat": np.arange(5.0),
        "lon": np.arange(6.0),
    }
    return xr.DataArray(values, coords, ("time", "depth", "lat", "lon"))


def test_one_dimension_gives_lines():
    field = xr.DataArray(anomalies(60, (20,)), {"x": np.arange(20.0)[::-1]}, ("time", "x"))
    field["time"] = 0.2 * np.arange(60)
    model = fit(field)
    ax, spread = model.plot.sensors(), field.std("time").sortby("x")
    assert_allclose(ax.lines[0].get_xydata().T, [spread.x, spread])
    assert_allclose(dots(ax).T, [model.sensors.x, spread.sel(x=model.sensors.x)])
    truth, estimate, _ = model.plot.reconstruction(field, time=0.6)
    assert_allclose(truth.lines[0].get_ydata(), field[3].sortby("x"))
    assert truth.get_ylim() == estimate.get_ylim()


@pytest.mark.parametrize(
    "field",
    [
        FIELD.transpose("lon", "time", "lat"),
        FIELD[:, ::-1],
        FIELD.assign_coords(lon=FIELD.lon % 360).sortby("lon"),
        FIELD.expand_dims(depth=[0]),
        FIELD.stack(cell=["lon", "lat"]).dropna("cell"),
        FIELD.rename(lat="y", lon="x").drop_attrs().transpose("time", "x", "y"),
        FIELD.chunk(lat=4),
    ],
    ids=["transposed", "descending", "split", "one level", "stacked", "planar", "chunked"],
)
def test_every_layout_of_a_regular_grid_gives_one_map(field):
    ax = fit(field).plot.sensors()
    assert_allclose(shown(ax), FIELD.std("time"))
    assert_allclose(centres(ax), np.meshgrid(FIELD.lon, FIELD.lat))
    assert_allclose(dots(ax), dots(fit(FIELD).plot.sensors()))


def test_a_column_dropped_from_a_stacked_grid_stays_empty():
    field = FIELD.where(FIELD.lon != FIELD.lon[6])
    ax = fit(field.stack(cell=["lat", "lon"]).dropna("cell")).plot.sensors()
    assert_allclose(shown(ax), field.std("time"))


def test_dimensions_without_numbers_count_by_position():
    field = xr.DataArray(FIELD.values, {"row": list("abcdefghi")}, ("time", "row", "column"))
    model = fit(field)
    ax = model.plot.sensors()
    assert_allclose(shown(ax), FIELD.std("time"))
    rows = ["abcdefghi".index(row) for row in model.sensors.row.values]
    assert_allclose(dots(ax).T, [model.sensors.column, rows])


@pytest.mark.parametrize("west", [20, 175, -5])
def test_a_curvilinear_region_stays_whole(west):
    field = curvilinear(west)
    model = fit(field)
    ax = model.plot.sensors()
    assert_allclose(shown(ax), FIELD.std("time"))
    unwrapped = (field.lon - west + 90) % 360 + west - 90
    assert_allclose(centres(ax), [unwrapped, field.lat], atol=0.02)
    assert_allclose(dots(ax)[:, 0], (model.sensors.lon - west + 90) % 360 + west - 90)


def test_no_cell_of_a_global_mesh_is_drawn_across_the_map():
    j, i = np.indices((6, 72))
    coords = {"lat": (("j", "i"), 5.0 * j), "lon": (("j", "i"), (73 + 5.0 * i + j) % 360)}
    ax = fit(xr.DataArray(anomalies(60, (6, 72)), coords, ("time", "j", "i"))).plot.sensors()
    widths = np.abs(np.diff(ax.collections[0].get_coordinates()[1:, :, 0]))
    visible = ~np.isnan(shown(ax))
    assert widths[visible].max() < 6
    assert visible.mean() > 0.95


@pytest.mark.parametrize(("x", "y"), [("lon", "lat"), ("x", "y")])
def test_an_unstructured_grid_gives_points(x, y):
    positions = np.random.default_rng(0).uniform(0, 40, (2, 50))
    coords = {x: ("cell", positions[0]), y: ("cell", positions[1])}
    field = xr.DataArray(anomalies(60, (50,)), coords, ("time", "cell"))
    model = fit(field)
    ax = model.plot.sensors()
    assert_allclose(ax.collections[0].get_offsets(), positions.T)
    assert_allclose(shown(ax), field.std("time"))
    assert_allclose(dots(ax).T, [model.sensors[x], model.sensors[y]])


@pytest.mark.parametrize("stacked", [False, True])
def test_a_chosen_level(stacked):
    field = with_depth()
    sites = {"depth": [50, 0, 200], "lat": [1, 2, 3], "lon": [4, 0, 5]}
    model = fit(field.stack(cell=["depth", "lat", "lon"]) if stacked else field, sensors=sites)
    ax = model.plot.sensors(sel={"depth": 60})
    assert_allclose(shown(ax), field.sel(depth=50).std("time"))
    assert dots(ax).tolist() == [[4, 1]]
    assert ax.collections[1].get_offsets().tolist() == [[0, 2], [5, 3]]
    assert "depth = 50" in ax.get_title()
    with pytest.raises(ValueError, match="sel={'depth': ...}"):
        model.plot.sensors()


def test_a_vertical_section_has_depth_downwards():
    field = with_depth().transpose("time", "lon", "lat", "depth")
    ax = fit(field).plot.sensors(sel={"lat": 2})
    assert_allclose(shown(ax), field.sel(lat=2).std("time").T)
    assert (ax.get_ylabel(), ax.yaxis_inverted()) == ("depth [m]", True)


def test_a_chosen_variable():
    data = xr.Dataset({"sst": FIELD, "wind": temperature(60, seed=1).assign_attrs(units="m s-1")})
    model = fit(data)
    truth, estimate, _ = model.plot.reconstruction(data, variable="wind")
    assert_allclose(shown(truth), data.wind[-1])
    assert_allclose(shown(estimate), model.reconstruct(model.observe(data)).wind[-1], rtol=1e-12)
    with pytest.raises(ValueError, match=r"\['sst', 'wind'\] with variable="):
        model.plot.modes()


@pytest.mark.parametrize("field", [FIELD, curvilinear(-5)], ids=["regular", "curvilinear"])
def test_cartopy_axes_get_degrees(field):
    crs = pytest.importorskip("cartopy.crs")
    model, projection = fit(field), crs.Orthographic(0, 40)
    ax = model.plot.sensors(subplot_kws={"projection": projection})
    ax.figure.canvas.draw()
    sites = model.sensors
    metres = projection.transform_points(crs.PlateCarree(), sites.lon.values, sites.lat.values)
    drawn = ax.collections[-1].get_offset_transform().transform(dots(ax))
    assert_allclose(drawn, ax.transData.transform(metres[:, :2]))


def test_a_label_of_variable_width_strings_is_selected():
    bands = np.array(["low", "high"], np.dtypes.StringDType())
    field = xr.concat([FIELD, 2 * FIELD], "band").assign_coords(band=bands).transpose("time", ...)
    ax = fit(field).plot.sensors(sel={"band": "high"})
    assert ax.get_title().endswith("band = high")


@pytest.mark.parametrize(
    ("name", "units", "shown"), [("Loss ($)", "$", r"(\$) [\$]"), ("Loss", "$m^2$", "[$m^2$]")]
)
def test_dollar_signs_stay_text_unless_they_enclose_a_formula(name, units, shown):
    figure = fit(FIELD.assign_attrs(long_name=name, units=units)).plot.sensors().figure
    figure.canvas.draw()
    assert figure.axes[-1].get_ylabel().replace("\n", " ").endswith(shown)
