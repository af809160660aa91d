"""Between xarray objects with CF metadata and plain arrays. No linear algebra happens here."""
