"""Export a store as one HDF5 file, a stamp as a FITS image, or a sector's response as an ARF or RMF."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from calib_builder.derived import derived_arrays, dimension_sizes
from calib_builder.lookup import Sector, area_curve, check_channel
from calib_builder.sources.base import ENERGY, ENERGY_EDGES
from calibration_store import Store, schema
from xsifter._cameras import CAMERAS
from xsifter._output.ogip import arf_file, rmf_file
from xsifter._plumbing.disk import writing_file
from xsifter._plumbing.errors import InputError
from xsifter._stages.layout.redistribution import Redistribution


def export_hdf5(store: Store, path: Path, *, overwrite: bool = False) -> None:
    """Write the store with HDF5 dimension scales, by which xarray reads it as netCDF."""
    import h5py

    with (
        writing_file(path, overwrite=overwrite, inputs=[store.location]) as draft,
        h5py.File(draft, "w", track_order=True) as file,
    ):
        file.attrs.update(store.attrs)
        file.attrs.update(format_version=schema.FORMAT_VERSION, content_digest=store.content_digest)
        if store.area_digest:
            file.attrs["area_digest"] = store.area_digest
        file.attrs["dimension_sizes"] = dimension_sizes(store)
        arrays = {
            name: store.read(name) for name in schema.variables(store.attrs) if name not in schema.CUBES
        }
        for name, values in (arrays | derived_arrays(store)).items():
            is_text = schema.ALL[name].dtype == "str"
            file[name] = np.array(values.tolist(), h5py.string_dtype()) if is_text else values
        for name, spec in schema.CUBES.items():
            shape = tuple(len(file[dim]) for dim in spec.dims)
            cube = file.create_dataset(
                name, shape, spec.dtype, chunks=(1, 1, *shape[2:]), compression="gzip", shuffle=True
            )
            for block in np.ndindex(shape[:2]):
                cube[block] = store.read_block(name, block)
        _label(file, {name: schema.ALL[name] for name in file})


def _label(file: Any, variables: dict[str, schema.Variable]) -> None:
    """Give each array its attributes, and attach the coordinates to its axes as HDF5 dimension scales."""
    for name, spec in variables.items():
        if spec.dims == (name,):
            file[name].make_scale(name)
    for name, spec in variables.items():
        file[name].attrs.update(schema.attributes(name))
        if spec.dims != (name,):
            for axis, dim in zip(file[name].dims, spec.dims, strict=True):
                axis.attach_scale(file[dim])


def export_response(
    store: Store,
    sector: Sector,
    path: Path,
    *,
    date: str | None,
    filter: str | None,
    overwrite: bool = False,
) -> float:
    """Write a sector's OGIP RMF if the name ends so, and else its ARF. Return its date as a decimal year."""
    area, year, filter = area_curve(store, sector.cell, ENERGY, date, filter)
    x, y = (float(store.area_arrays[name].flat[sector.cell]) for name in ("chip_x", "chip_y"))
    camera = CAMERAS[store.instrument]
    cards = {
        "TELESCOP": camera.telescope,
        "INSTRUME": store.instrument,
        "FILTER": filter,
        "CCD_ID": sector.ccd,
        "THETA": (sector.off_axis_arcmin, "[arcmin] off-axis angle"),
        "EPOCH": (year, "decimal year"),
        "CHIPX": (x, "[pixel]"),
        "CHIPY": (y, "[pixel]"),
    }
    if ".rmf" not in map(str.lower, path.suffixes):
        hdus = arf_file(ENERGY_EDGES, area, cards)
    elif store.line_shapes is None:
        raise InputError(f"{store.name}: has no energy response; add one with `xsifter-calib build --rmf`")
    else:
        response = Redistribution(camera, store.line_shapes, year)
        matrix = response.on_channels(ENERGY_EDGES, sector.ccd, y)
        hdus = rmf_file(ENERGY_EDGES, matrix, camera.channels, cards)
    with writing_file(path, overwrite=overwrite, inputs=[store.location]) as draft:
        hdus.writeto(draft, checksum=True)
    return year


def export_stamp(
    store: Store,
    sector: Sector,
    channel: int,
    path: Path,
    *,
    roll: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write one stamp, with north up and east left for an observation at ``roll`` degrees."""
    from astropy.io import fits

    check_channel(store, channel)
    roll = store.reference_roll if roll is None else roll
    if not math.isfinite(roll):
        raise InputError("--roll must be finite")
    stamps = store.stamps(sector.cell, roll=roll)
    image = fits.PrimaryHDU(stamps.psf[channel])
    step = float(stamps.scale) * store.pixel_size
    for axis, (name, sign) in enumerate((("EAST", -1), ("NORTH", 1)), 1):
        image.header[f"CTYPE{axis}"] = name, "offset from the source"
        image.header[f"CUNIT{axis}"] = "arcsec"
        image.header[f"CRPIX{axis}"] = (stamps.psf.shape[-1] + 1) / 2
        image.header[f"CRVAL{axis}"] = 0.0
        image.header[f"CDELT{axis}"] = sign * step
    image.header.extend(
        [
            ("INSTRUME", store.instrument),
            ("AIMPOINT", sector.aimpoint),
            ("CCD_ID", sector.ccd),
            ("SECTOR", sector.sector),
            ("THETA", sector.off_axis_arcmin, "[arcmin] off-axis angle"),
            ("FOCAL_U", sector.u, "[pixel] from the optical axis along DETX"),
            ("FOCAL_V", sector.v, "[pixel] from the optical axis along DETY"),
            ("ROLL_PNT", roll, "[deg] roll that the stamp is turned to"),
            ("CHANNEL", channel),
            ("ENERG_LO", float(store.channel_edges[channel]), "[keV]"),
            ("ENERG_HI", float(store.channel_edges[channel + 1]), "[keV]"),
            ("PSFSCALE", int(stamps.scale), "sky pixels per stamp pixel"),
            ("PSFFRAC", float(stamps.fraction[channel]), "fraction of the source's photons here"),
            ("R50", float(stamps.r50[channel]), "[pixel] radius that holds 50% of them"),
            ("R90", float(stamps.r90[channel]), "[pixel] radius that holds 90% of them"),
            ("ORIGIN", str(store.attrs.get("creator", "xsifter"))),
        ]
    )
    with writing_file(path, overwrite=overwrite, inputs=[store.location]) as draft:
        image.writeto(draft, checksum=True)
