"""The netCDF library is not safe for threads, and a crash in it ends the process."""

import subprocess
import sys

from synthetic import random_points

READ_AT_ONCE = """
from concurrent.futures import ThreadPoolExecutor
import xsdeim

model = xsdeim.open_model("model.nc")
jobs = [
    lambda: xsdeim.open_model("model.nc"),
    lambda: xsdeim.open_readings("readings.nc"),
    lambda: model.reconstruct(points="points.nc"),
]
with ThreadPoolExecutor(3) as pool:
    print(len(list(pool.map(lambda job: [job() for _ in range(12)], jobs))))
"""


def test_models_readings_and_points_are_read_in_several_threads(model, held_out, tmp_path):
    model.save(tmp_path / "model.nc")
    readings = model.observe(held_out).rename(sensor="station").drop_vars(["lat", "lon"])
    readings.to_netcdf(tmp_path / "readings.nc")
    random_points(held_out[:2], 3).to_xarray().to_netcdf(tmp_path / "points.nc")
    command = [sys.executable, "-c", READ_AT_ONCE]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "3\n"), done.stderr
