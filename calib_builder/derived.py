"""What follows from a store's other arrays, and makes it easy to use in xarray."""

import json

import numpy as np

from calib_builder.sources import SOURCES
from calib_builder.stamps import Arrays, round_bits
from calibration_store import Store, schema

_DEPTH_BITS = 14  # The area then agrees with the lookup's to 1e-4 for each unit of optical depth.


def derived_arrays(store: Store) -> Arrays:
    """Return the arrays of `schema.DERIVED`. A store without an area has no contamination."""
    blocks = (len(store.aimpoints), len(store.ccds))
    low = store.channel_edges[:-1]
    high = store.channel_edges[1:]
    scale = np.reshape(
        [store.read_block("psf_scale", block)[:, 0] for block in np.ndindex(blocks)], (*blocks, -1)
    )
    names = SOURCES[store.instrument].ccd_names if store.instrument in SOURCES else {}
    arrays = {
        "ccd_name": np.array([names.get(ccd, f"CCD{ccd}") for ccd in store.ccds]),
        # The harmonic mean: among channels in equal ratios, the one nearest to an energy then contains it.
        "energy": 2 * low * high / (low + high),
        **{f"offset_{axis}": scale[..., None] * store.pixel_size * store.read(axis) for axis in "xy"},
    }
    if store.area:
        # A sector has the same chip position at each aimpoint.
        x, y = (store.area_arrays[name][0, ..., None] for name in ("chip_x", "chip_y"))
        depths = store.area.depths(np.arange(len(store.ccds))[:, None, None], x, y, store.area.date)
        arrays["contamination"] = round_bits(np.stack(depths, axis=2), _DEPTH_BITS)
    return {name: schema.typed(name, values) for name, values in arrays.items()}


def dimension_sizes(store: Store) -> str:
    """Return the attribute by which the lookup recognises a selection of less than whole CCDs."""
    dims = {dim for spec in schema.variables(store.attrs).values() for dim in spec.dims}
    return json.dumps({dim: store.layout(dim)[1][0] for dim in sorted(dims - {"aimpoint", "ccd"})})
