"""The user's own PSF images, as the Chandra Source Catalog, ChaRT and MARX give them.

Each has its own pixel scale, roll, place and energy. A sector with no image nearby keeps the shipped PSF, so
that the PSF of one place never passes for that of another.
"""

import json
import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calib_builder.layout import Layout
from calib_builder.recipe import Recipe
from calib_builder.sources.base import CameraOf, PsfSource, Site
from xsifter._cameras.eventfile import Block
from xsifter._common.pointing import Pointing
from xsifter._common.regions import EVEN_STEPS
from xsifter._migrations import open_store
from xsifter._plumbing.arrays import FloatArray
from xsifter._plumbing.errors import InputError
from xsifter._stages.reading.fitsfile import FitsFile
from xsifter._stages.reading.input_files import content_digest

log = logging.getLogger("xsifter")

REACH = 1.5  # arcmin: 4 × 4 images then cover a CCD of ACIS.
_WCS_CARD = re.compile(r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)[12]|(CD|PC)[12]_[12]")
_IN_FRACTIONS = (0.5, 1.0)  # An image with such a sum is a normalised PSF without its far wings.
_FAINTEST = 1e-12  # of the peak. Fainter pixels of a model would overflow the interpolation.
# Pixels are split, up to this many times along each side and to this many in all. Photons that were spread
# evenly over whole pixels and binned again would widen a sharp PSF by 10%.
_SPLIT, _MOST_PIXELS = 4, 2**20


@dataclass(frozen=True)
class PsfImage:
    """One image. Places and offsets are complex numbers u + iv in the focal frame, in sky pixels."""

    values: FloatArray
    """The fraction of the source's photons in each pixel."""
    corner: complex
    """The offset of the first pixel's outer corner from the source or, if `is_about_centroid`, from that."""
    steps: tuple[complex, complex]
    """From one column to the next, and from one row to the next."""
    place: complex | None = None
    energy: float = math.nan
    is_about_centroid: bool = False

    def offsets(self, share: FloatArray, along: FloatArray, across: FloatArray) -> np.ndarray:
        """Return the offsets of the photons at each `share` of the light, so far into their pixels."""
        from scipy.interpolate import PchipInterpolator

        values, split = self.values, int(np.clip(math.sqrt(_MOST_PIXELS / self.values.size), 1, _SPLIT))
        for axis, size in enumerate(self.values.shape):
            # A monotonic curve through the cumulative sum keeps the light of each pixel.
            below = np.insert(values.cumsum(axis), 0, 0, axis)
            curve = PchipInterpolator(np.arange(size + 1), below, axis)
            values = np.diff(curve(np.arange(size * split + 1) / split), axis=axis).clip(0)
        row, column = np.divmod(np.searchsorted(values.cumsum()[:-1], share), values.shape[1])
        return self.corner + ((column + along) * self.steps[0] + (row + across) * self.steps[1]) / split

    @property
    def centroid(self) -> complex:
        """The mean offset of the light."""
        row, column = ((np.indices(self.values.shape) + 0.5) * self.values).sum((1, 2)) / self.values.sum()
        return complex(self.corner + column * self.steps[0] + row * self.steps[1])


def read_psf(path: Path, pixel_size: float, usual_roll: float) -> PsfImage:
    """Read a file's first image. One that states no roll is taken to be at `usual_roll`."""
    member = FitsFile.on_disk(path)
    try:
        if (found := member.image()) is None:
            raise InputError(f"{path}: holds no two-dimensional image; bin it")
        return _psf_of(*found, pixel_size, usual_roll)
    except ValueError as error:
        cause = member.cause(error) if isinstance(error, InputError) else str(error).strip().splitlines()[-1]
        raise InputError(f"{path}: {cause}; give a FITS image of the PSF with its WCS") from None


def _psf_of(block: Block, values: FloatArray, pixel_size: float, usual_roll: float) -> PsfImage:
    from astropy.wcs import WCS

    values = np.where(np.isfinite(values) & (values > 0), values, 0)
    if not values.any():
        raise ValueError("the image has no positive pixel")
    values[values < _FAINTEST * values.max()] = 0
    values /= 1 if _IN_FRACTIONS[0] <= values.sum() <= _IN_FRACTIONS[1] else values.sum()
    wcs = WCS({key: block.value(key) for key in block.header if _WCS_CARD.fullmatch(key)}, naxis=2, fix=False)
    wcs.wcs.set()
    unit = wcs.wcs.cunit[0]
    if not unit.is_equivalent("arcsec") or (wcs.has_celestial and (wcs.wcs.lngtyp, wcs.wcs.lng) != ("RA", 0)):
        raise ValueError("its axes are neither RA and Dec nor angles to the east and north")
    east, north = wcs.pixel_scale_matrix * unit.to("arcsec") / pixel_size
    ra, dec, roll = (block.number(f"{key}_PNT", block.number(f"{key}_NOM")) for key in ("RA", "DEC", "ROLL"))
    steps = (-east + 1j * north) * np.exp(1j * math.radians(usual_roll if math.isnan(roll) else roll))

    centroid = (np.indices(values.shape)[::-1] * values).sum((1, 2)) / values.sum()
    source, place = wcs.wcs.crpix - 1, complex(block.number("FOCAL_U"), block.number("FOCAL_V"))
    if wcs.has_celestial:
        source = np.array(wcs.world_to_pixel_values(block.number("RA"), block.number("DEC")))
    is_about_centroid = not ((source >= 0) & (source <= np.array(values.shape[::-1]) - 1)).all()
    source = centroid if is_about_centroid else source
    if wcs.has_celestial:
        pointing = Pointing(ra, dec, 0, 0, pixel_size, 0, 0, roll)
        place = complex(*pointing.sky_to_focal(*pointing.world_to_sky(*wcs.pixel_to_world_values(*source))))

    rows, columns = (np.flatnonzero(values.any(axis))[[0, -1]] for axis in (1, 0))
    return PsfImage(
        values[rows[0] : rows[1] + 1, columns[0] : columns[1] + 1],
        complex((np.array([columns[0], rows[0]]) - 0.5 - source) @ steps),
        (complex(steps[0]), complex(steps[1])),
        place if np.isfinite(place) else None,
        _energy(block),
        is_about_centroid,
    )


def _energy(block: Block) -> float:
    """Return the keV that a header states, or NaN. The catalogue has it under a long name."""
    named = [key for key in block.header if key.startswith("DTYPE") and block.word(key) == "ENERGYNOM"]
    low, high = (block.number(f"ENERG_{end}", within=(0, 100)) for end in ("LO", "HI"))
    key = f"DVAL{named[0][5:]}" if named else "ENERGY"
    return block.number(key, math.sqrt(low * high), within=(0.01, 100))


class PsfImages(CameraOf):
    """Gives each sector and channel the image that is nearest in energy, and then in place."""

    unused_options = ("aspect_blur", "spectrum")

    def __init__(self, usual: PsfSource, paths: Sequence[Path], reach: float | None = None) -> None:
        """`reach` is how far an image serves, in arcmin. One that states no place serves everywhere."""
        super().__init__(usual)
        self.reach = REACH if reach is None else reach
        if not self.reach > 0:
            raise InputError("--psf-reach must be above 0 arcmin")
        self.images = [read_psf(path, self.camera.pixel_size, self.defaults.surrogate.roll) for path in paths]
        self.files = [{"path": path.name, "digest": content_digest(path)} for path in paths]

    def serve(self, layout: Layout) -> None:
        """Let each image reach its own sector. Say how the images serve, or raise if one does not."""
        places = layout.u + 1j * layout.v
        self.reach = max(
            self.reach, round(layout.sector_size / math.sqrt(2) * self.camera.pixel_size / 60, 2)
        )
        served = np.zeros(places.shape, bool)
        for image, file in zip(self.images, self.files, strict=True):
            served |= (near := self._distance(image, places) <= self.reach)
            if not near.any():
                raise InputError(
                    f"{file['path']}: no sector lies within {self.reach:g}′ of this PSF; "
                    "give other --ccds or --aimpoint, or a wider --psf-reach"
                )
            if image.is_about_centroid:
                log.warning("%s states no source position on it, so its centroid is used.", file["path"])
            if image.place is None:
                log.warning("%s states no place in the focal plane, so it serves everywhere.", file["path"])
        if not served.all():
            log.warning(
                "The images serve %d of %d sectors; the rest get the shipped PSF.", served.sum(), served.size
            )

    def _distance(self, image: PsfImage, places: np.ndarray) -> FloatArray:
        if image.place is None:
            return np.full(places.shape, self.reach)
        return abs(places - image.place) * self.camera.pixel_size / 60

    def photons(
        self, recipe: Recipe, site: Site, band: tuple[float, float], seed: int
    ) -> tuple[FloatArray, FloatArray]:
        place = complex(site.u, site.v)

        def mismatch(image: PsfImage) -> tuple[float, float]:
            outside = np.nan_to_num(abs(np.log(image.energy / np.clip(image.energy, *band))))
            return float(outside), float(self._distance(image, np.array(place)))

        image = min(
            (one for one in self.images if mismatch(one)[1] <= self.reach), key=mismatch, default=None
        )
        energy = math.sqrt(band[0] * band[1])
        shipped, wings, r50 = self._shipped(place, energy)
        image, index = image or shipped, np.arange(recipe.photons)
        share, (along, across) = (index + 0.5) / recipe.photons, (index * step % 1 for step in EVEN_STEPS)
        offsets = image.offsets(share, along, across)
        if image.place is not None:
            # Far off axis the PSF widens by a quarter in 1′, so the image is scaled as the shipped PSF is.
            offsets *= r50 / self._shipped(image.place, energy)[2]
            offsets += shipped.centroid if image.is_about_centroid else 0  # That is not at the source.
        # The light that the image lacks is in the wings of the shipped PSF.
        far = share > image.values.sum()
        offsets[far] = np.interp(share[far], wings, self.wing_radii) * np.exp(2j * np.pi * along[far])
        offsets *= np.exp(-1j * math.radians(recipe.surrogate.roll))
        return offsets.real, offsets.imag

    def _shipped(self, place: complex, energy: float) -> tuple[PsfImage, FloatArray, float]:
        """Return the shipped stamp that is nearest to a place and an energy, its wings and its r50."""
        store = open_store(None, self.camera.name)
        stamps = store.stamps(abs(store.centres @ [1, 1j] - place).argmin())
        channel = np.searchsorted(store.channel_edges[1:-1], energy)
        step = complex(stamps.scale * np.exp(1j * math.radians(store.reference_roll)))
        corner = -stamps.psf.shape[-1] / 2 * (1 + 1j) * step
        image = PsfImage(stamps.psf[channel].astype(float), corner, (step, 1j * step))
        return image, stamps.wings[channel], float(stamps.r50[channel])

    def provenance(self, recipe: Recipe) -> dict[str, str]:
        digest = open_store(None, self.camera.name).content_digest
        source = f"images, each within {self.reach:g} arcmin of its place; elsewhere the store {digest}"
        return {"psf_source": source, "psf_images": json.dumps(self.files)}
