"""Several runs in one record."""

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, temperature


@pytest.fixture(scope="module")
def runs():
    """Three runs of the same system, on the same dates."""
    field = temperature(150, 6, 8)
    parts = [field[n : n + 50].assign_coords(time=field.time[:50]) for n in (0, 50, 100)]
    return xr.concat(parts, "member").assign_coords(member=["a", "b", "c"])


@pytest.fixture(scope="module")
def ensemble(runs):
    return fit(runs, member_dim="member")


def fit(field, **options):
    return field.sdeim.fit(6, 3, estimator=QUICK, **options)


def rebuild(model, field):
    return model.reconstruct(model.observe(field))


def shifted(runs, hours):
    parts = [
        run.assign_coords(time=run.time + np.timedelta64(shift, "h"))
        for run, shift in zip(runs, hours, strict=True)
    ]
    return xr.concat(parts, "member", join="outer")


def test_modes_pool_the_members(ensemble, runs):
    matrix = runs.values.reshape(150, -1)
    expected = np.linalg.svd(np.nan_to_num(matrix - matrix.mean(axis=0)), compute_uv=False)
    np.testing.assert_allclose(ensemble.basis.singular_values, expected[:6])
    assert ensemble.basis.modes.dims == ("mode", "lat", "lon")


def test_members_are_separate_trajectories(ensemble, runs):
    def in_sequence(days_apart):
        parts = [
            run.drop_vars("member").assign_coords(
                time=run.time.values + np.timedelta64(n * days_apart, "D")
            )
            for n, run in enumerate(runs)
        ]
        return rebuild(fit(xr.concat(parts, "time")), runs[0])

    result = rebuild(ensemble, runs[0])
    xr.testing.assert_allclose(result, in_sequence(100), rtol=0, atol=1e-7)
    assert abs(result - in_sequence(50)).max() > 1e-4


@pytest.mark.parametrize("hours", [(0, 7, 12), (0, 240, 2400)])
def test_padding_of_differing_time_stamps_is_ignored(ensemble, runs, hours):
    padded = shifted(runs, hours)
    model = fit(
        padded.transpose("time", "lat", "member", "lon").chunk(time=40), member_dim="member"
    )
    assert model.summary["cadence"] == "1 day"
    result = rebuild(model, padded).sel(member="b").dropna("time", how="all")
    result = result.sel(time=padded.sel(member="b").dropna("time", how="all").time)
    np.testing.assert_allclose(result, rebuild(ensemble, runs[1]), rtol=0, atol=1e-7)


def test_extra_dimensions_are_reconstructed_independently(ensemble, runs):
    field = xr.concat([runs, runs + 0.1], "scenario")
    result = rebuild(ensemble, field)
    assert result.dims == field.dims
    xr.testing.assert_allclose(result[1, 2], rebuild(ensemble, field[1, 2]), rtol=0, atol=1e-10)


def test_a_model_of_one_member_serves_all(runs):
    model = fit(runs[0])
    np.testing.assert_array_equal(rebuild(model, runs).member, runs.member)
    assert "member" not in rebuild(model, runs.drop_vars("member")).coords


def test_scores_match_members_by_label(ensemble, runs):
    readings = ensemble.observe(runs).isel(member=[2, 0, 1]).transpose()
    xr.testing.assert_allclose(ensemble.evaluate(runs, readings), ensemble.evaluate(runs))


def test_members_taken_for_space_are_pointed_out(runs):
    with pytest.warns(UserWarning, match="member_dim='member'"):
        runs.sdeim.pod(3)


def test_member_dim_must_be_a_dimension(runs):
    with pytest.raises(ValueError, match="member_dim='run' is not a dimension.*'member'"):
        runs.sdeim.pod(3, member_dim="run")
