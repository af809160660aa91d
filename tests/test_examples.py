import os
import re
import subprocess
import sys
from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from PIL import Image

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(script, *arguments, folder):
    command = [sys.executable, EXAMPLES / script, *arguments]
    environment = os.environ | {"TMPDIR": str(folder)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_quickstart_reports_what_it_writes_and_can_be_rerun(tmp_path):
    output = run("quickstart.py", folder=tmp_path)
    (folder,) = tmp_path.glob("xsdeim-*")
    assert run("quickstart.py", folder, folder=tmp_path) == output

    assert len(re.findall(r"^\d +[\d.]+ +[\d.]+ +0\.\d+$", output, re.MULTILINE)) == 10
    errors = {name: float(value) for name, value in re.findall(r"  (\w+) +([\d.]+)%", output)}
    assert errors.keys() == {"sdeim", "direct", "linear", "qdeim", "best_fit"}
    assert errors["sdeim"] <= 12.5

    air = xr.load_dataset(Path(iris_sample_data.path, "A1B_north_america.nc")).air_temperature
    written = xr.open_zarr(folder / "reconstruction.zarr", consolidated=False).air_temperature
    misses, anomalies = written.values - air.values[192:], air[192:] - air[:192].mean("time")
    relative = np.linalg.norm(misses, axis=(1, 2)) / np.linalg.norm(anomalies, axis=(1, 2))
    assert 100 * relative.mean() == pytest.approx(errors["sdeim"], abs=0.06)


def test_the_readme_picture_is_small_and_not_blank(tmp_path):
    run("readme_picture.py", "picture.png", folder=tmp_path)
    assert (tmp_path / "picture.png").stat().st_size < 150_000
    with Image.open(tmp_path / "picture.png") as image:
        assert (np.asarray(image.convert("L")) < 200).mean() > 0.2
