"""Cloudy records that fill themselves, on all cells of a mask."""

import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter
from synthetic import coverage, rms, waves

import xsdeim

FIELD = 15 + waves(50, (16, 20), (1.5, 2.5, 2.5))
SEA = ((FIELD.lon > 0.3) | (FIELD.lat > 31)).transpose("lat", "lon")
NEVER = (abs(FIELD.lon - 3) < 0.3) & (abs(FIELD.lat - 32) < 0.3)
CLOUDS = waves(50, (16, 20), (0, 2, 2), seed=1) < 0.25
CLOUDY, HIDDEN = FIELD.where(~CLOUDS & ~NEVER), FIELD.where((CLOUDS | NEVER) & SEA)


def interpolated(image):
    rows, every = np.argwhere(image.notnull().values), np.indices(image.shape).transpose(1, 2, 0)
    return image.copy(data=griddata(rows, image.values[*rows.T], every, "nearest"))


@pytest.mark.parametrize("n_steps", [4, 12, 50])
def test_a_cloudy_record_of_any_length_fills_itself(n_steps, recwarn):
    model = CLOUDY[:n_steps].sdeim.fit(n_sensors=0, mask=SEA)
    assert not recwarn.list
    last = slice(max(0, n_steps - 8), n_steps)
    analysis = model.analyse(points=CLOUDY[last].where(SEA))
    assert (analysis.mean.notnull() == SEA).all()
    nearest = CLOUDY[last].groupby("time").map(lambda each: interpolated(each.squeeze()))
    assert rms(analysis.mean - HIDDEN) < 0.8 * rms(nearest - HIDDEN)
    assert coverage(analysis.mean, analysis.standard_error, HIDDEN[last]) > 0.8


def test_one_image_with_a_grain_is_filled_along_it():
    noise = gaussian_filter(np.random.default_rng(0).standard_normal((90, 40)), (1.2, 8))
    sheared = np.array([noise[column : column + 40, column] for column in range(40)]).T
    truth = xr.DataArray(sheared / sheared.std(), dims=("y", "x"))
    image = truth.where((truth.x % 10 > 3) | (truth.y % 10 > 3))
    model = image.sdeim.fit(n_sensors=0, mask=xr.ones_like(image))
    filled = model.reconstruct(points=image)
    assert rms((filled - truth).where(image.isnull())) < 0.3 * rms(
        (interpolated(image) - truth).where(image.isnull())
    )
    model.save(store := zarr.storage.MemoryStore())
    xr.testing.assert_allclose(xsdeim.open_model(store).reconstruct(points=image), filled)


def test_a_few_lazy_images_with_a_transform_go_on_in_a_stream():
    amounts = np.exp(CLOUDY[:7].where(SEA) - 15)
    model = amounts[:5].chunk(time=2).sdeim.fit(n_sensors=0, mask=SEA, transform="log")
    later = model.reconstruct(points=amounts[5:], state=model.warm_state)
    xr.testing.assert_allclose(later, model.reconstruct(points=amounts)[5:], rtol=1e-3)
    assert rms(np.log(later) + 15 - HIDDEN) < 0.5


def test_records_and_masks_that_cannot_work_name_the_remedy():
    with pytest.warns(UserWarning, match=r"fit\(mask=\)"):
        CLOUDY[:12].sdeim.fit(3, n_sensors=0)
    with pytest.raises(ValueError, match="mask="):
        CLOUDY[:1].sdeim.fit(n_sensors=0)
    with pytest.raises(ValueError, match="mask must be True or 1"):
        CLOUDY.sdeim.fit(n_sensors=0, mask=3 * SEA)
    with pytest.raises(ValueError, match="no cell"):
        CLOUDY.sdeim.fit(n_sensors=0, mask=SEA & False)
    with pytest.raises(ValueError, match="next to no values"):
        CLOUDY[:3].sdeim.fit(n_sensors=0, mask=NEVER)
