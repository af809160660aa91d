"""Find and read the released samples."""

import shutil
from pathlib import Path

import xarray as xr

HERE = Path(__file__).parent
MODELS, WITH_POINTS, ANALYSES, STREAMS, BASES = (
    sorted(path.parent for path in HERE.glob(f"format-*/*/{stem}.*"))
    for stem in ("model", "state_with_points", "analysis", "stream", "basis")
)


def sample_id(folder):
    return folder.relative_to(HERE).as_posix()


def version_of(folder):
    return int(folder.parent.name.removeprefix("format-"))


class Sample:
    """A copy of a sample's folder, with its Zarr stores unzipped.

    Results that it did not record are read from the unzipped ``supplement``.
    """

    def __init__(self, source, scratch, supplement=None):
        self.source, self._supplement = source, supplement
        self.folder = shutil.copytree(source, scratch / "sample")
        for archive in list(self.folder.glob("*.zip")):
            shutil.unpack_archive(archive, archive.with_suffix(".zarr"))
            archive.unlink()

    def path(self, stem):
        (path,) = self.folder.glob(f"{stem}.*")
        return path

    def has(self, name):
        return (self.path("expected") / name).exists()

    def group_in_supplement(self, name):
        """Samples of one name have the same truth in every version."""
        owner = self.source.name if name == "truth" else sample_id(self.source).replace("/", "-")
        return f"{owner}-{name}"

    def recorded(self, name):
        store, group = self.path("expected"), name
        if not self.has(name):
            store, group = self._supplement, self.group_in_supplement(name)
        data = xr.load_dataset(store, group=group, engine="zarr", consolidated=False)
        return data if name == "sensors" or len(data) > 1 else next(iter(data.values()))

    def arguments(self):
        """What the estimates of an analysis or a stream were given."""
        names = ("readings", "predictors", "background", "points", "at")
        given = {name: self.recorded(name) for name in names if self.has(name)}
        return given | {"state": xr.load_dataset(self.path("state"))}
