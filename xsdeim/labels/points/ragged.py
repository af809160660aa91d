"""Unfold the ragged layouts of the CF conventions."""

import numpy as np
import xarray as xr


def without_ragged_layout(data: xr.Dataset) -> xr.Dataset:
    """Repeat what CF's ragged layouts hold once for a platform or profile, for each observation."""
    for name, own in data.variables.items():
        if own.ndim == 1 and own.attrs.get("sample_dimension") in data.dims:
            dim, along = own.dims[0], own.attrs["sample_dimension"]
            owners = np.repeat(np.arange(own.size), np.nan_to_num(own.values).astype(int))
            if len(owners) != data.sizes[along]:
                raise ValueError(
                    f"The points' {name!r} counts {len(owners)} observations, and there are "
                    f"{data.sizes[along]}. Select from a ragged Dataset only with its counts."
                )
        elif own.ndim == 1 and own.attrs.get("instance_dimension") in data.dims:
            dim, along = own.attrs["instance_dimension"], own.dims[0]
            # Room that a file has reserved and not yet used has no owner.
            is_used = own.values >= 0
            data, owners = data.isel({along: is_used}), own.values[is_used].astype(int)
        else:
            continue
        return without_ragged_layout(data.drop_vars([name]).isel({dim: xr.Variable(along, owners)}))
    return data
