"""Record what the models of versions 1 to 3 lack: ``python make_supplement.py FOLDER``.

Run it with the last xsdeim that wrote version 3 (commit c57bd6f). The truth is stored because it is
chaotic or random, so that another machine or another numpy would make a different one.
"""

import sys
import tempfile
from pathlib import Path

import xarray as xr
from make_samples import N_TRAINING, further_results, slow_field, weather, write_expected
from samples import MODELS, Sample, version_of

import xsdeim
from xsdeim.storage.archive import FORMAT_VERSION


def main(folder):
    if FORMAT_VERSION != 3:
        sys.exit("This needs an xsdeim that writes format version 3.")
    folder.mkdir()
    both, slow = weather().isel(time=slice(N_TRAINING, None)), slow_field(270)[200:]
    truths = {"reservoir": both, "points": slow, "large": slow}
    results = {}
    for source in (each for each in MODELS if version_of(each) <= 3):
        with tempfile.TemporaryDirectory() as scratch:
            sample, truth = Sample(source, Path(scratch)), truths.get(source.name, both.sst)
            model, readings = xsdeim.open_model(sample.path("model")), sample.recorded("readings")
            xr.testing.assert_equal(model.observe(truth).where(readings.notnull()), readings)
            for name, result in further_results(model, readings, truth).items():
                results[sample.group_in_supplement(name)] = result.compute()
    write_expected(folder, results)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
