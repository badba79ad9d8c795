"""Verify a store: its schema, its checksums, the relations among its values, and a sample by simulation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from calib_builder.derived import derived_arrays
from calib_builder.lookup import sector_of
from calib_builder.stamps import Arrays
from calib_builder.tables import SCORE_STEP, TOLERANCE, compare_with_simulation
from calibration_store import Store, StoreError, schema
from xsifter import pmf
from xsifter._plumbing.arrays import BoolArray

# Above one count, F_th rises with the background. At a step of the null it may fall to this fraction.
_DEEPEST_DIP = 0.8
# How far S_th may miss the thresholding relation, as a share of the source's part of the score.
_RELATION_TOLERANCE = 0.05
# Tables made by simulation carry its noise too.
_TOLERANCES = {"exact": TOLERANCE, "simulate": 2.5 * TOLERANCE}


@dataclass(frozen=True)
class Check:
    """What one kind of check covered, and each fault that it found."""

    name: str
    summary: str
    faults: list[str]


def verify_store(store: Store, *, samples: int = 50, seed: int | None = None) -> Iterator[Check]:
    """Yield the result of each check, until one finds that the store cannot be read."""
    faults = list(_schema_faults(store))
    arrays = len(schema.variables(store.attrs))
    yield Check("schema", f"format {store.attrs['format_version']}, {arrays} arrays", faults)
    if faults:
        return

    blocks = list(np.ndindex(len(store.aimpoints), len(store.ccds)))
    found: dict[str, list[str]] = {"normalisation": [], "monotony": [], "thresholding relation": []}
    damage = []
    for block in blocks:
        try:
            cubes = {name: store.read_block(name, block) for name in schema.CUBES}
        except StoreError as error:
            damage.append(str(error))
            continue
        for kind, rule, holds in _rules(store, cubes):
            if not holds.all():
                where = f"aimpoint {store.aimpoints[block[0]]}, CCD {store.ccds[block[1]]}"
                found[kind].append(f"{where}, sector {np.argwhere(~holds)[0, 0]}: {rule}")
    yield Check("checksums", f"{len(blocks) * len(schema.CUBES)} chunks", damage)
    if damage:
        return
    for kind, faults in found.items():
        yield Check(kind, f"{len(store.centres) * (len(store.channel_edges) - 1):,} stamps", faults)
    if "area_source" in store.attrs:
        summary = f"anchored until {store.attrs.get('area_anchored_until', 'any date')}"
        yield Check("effective area", summary, list(_area_faults(store)))
    if "response_source" in store.attrs:
        yield Check("energy response", f"{len(schema.RESPONSE)} arrays", list(_response_faults(store)))
    if store.attrs["format_version"] >= 3:
        yield Check("background and labels", "the arrays without a checksum", list(_other_faults(store)))
    if samples and not any(found.values()):
        seed = int(np.random.default_rng().integers(10**6)) if seed is None else seed
        yield _simulate(store, samples, seed)


def _other_faults(store: Store) -> Iterator[str]:
    try:
        if (
            "background_source" in store.attrs
            and not store.background_model.arrays["typical_background"].any()
        ):
            yield "the typical background is zero"
        for name, values in derived_arrays(store).items():
            stored = schema.typed(name, store.read(name))
            is_same = np.array_equal if values.dtype.kind == "U" else partial(np.allclose, rtol=1e-3)
            if stored.shape != values.shape or not is_same(stored, values):
                yield f"'{name}' does not follow from the other arrays"
    except StoreError as error:
        yield str(error)


def _response_faults(store: Store) -> Iterator[str]:
    try:
        cube = store.line_shapes
    except StoreError as error:
        yield str(error)
        return
    assert cube is not None
    shift, width, length, *fractions = cube.shapes
    if not (np.isfinite(shift).all() and np.min([width, length]) > 0):
        yield "a width is not positive, or a shift is not finite"
    if not (np.min(fractions) >= 0 and np.sum(fractions, axis=0).max() < 1 + 1e-6):
        yield "the fractions are negative, or add up to more than 1"


def _area_faults(store: Store) -> Iterator[str]:
    try:
        arrays = store.area_arrays
    except StoreError as error:
        yield str(error)
        return
    for name, spec in schema.AREA.items():
        if spec.dtype != "str" and not np.isfinite(arrays[name]).all():
            yield f"'{name}' is not finite"
        elif spec.dtype != "str" and spec.dims == (name,) and (np.diff(arrays[name]) <= 0).any():
            yield f"the coordinate '{name}' does not rise"
    for name in ("mirror_area", "opacity", "depth_error", "area_error", "vignetting", "efficiency"):
        if (arrays[name] < 0).any():
            yield f"'{name}' is negative"
    if (arrays["efficiency"] > 1).any():
        yield "the efficiency is above 1"
    if (arrays["vignetting"][0] != 1).any() or (np.diff(arrays["vignetting"], axis=0) > 0).any():
        yield "the vignetting does not fall from 1 on the axis"


def _schema_faults(store: Store) -> Iterator[str]:
    for name in ("surrogate_obsid", "null", "psf_source", "seed"):
        if name not in store.attrs:
            yield f"the attribute '{name}' is missing"
    variables = schema.variables(store.attrs)
    try:
        values = {name: store.read(name) for name in variables.keys() - schema.CUBES.keys()}
        for name, spec in variables.items():
            shape = tuple(len(values[dim]) for dim in spec.dims)
            if (found := store.layout(name)) != (spec.dims, shape):
                yield f"'{name}' has dimensions and shape {found}, not {(spec.dims, shape)}"
                return
    except StoreError as error:
        yield str(error)
        return
    size = len(values["x"])
    expected = {
        "score_gamma": np.exp(pmf.log_gamma_from_sigma(store.sigma_levels)),
        "off_axis": np.hypot(values["u"], values["v"]) * store.pixel_size / 60,
        "energy_high": store.channel_edges[1:],
        **dict.fromkeys("xy", np.arange(size) - (size - 1) / 2),
        **{name: np.arange(len(values[name])) for name in ("sector", "channel")},
    }
    for name, wanted in expected.items():
        if values[name].shape != wanted.shape or not np.allclose(values[name], wanted, rtol=1e-5, atol=0):
            yield f"the coordinate '{name}' does not follow from the others"
    if values["cube"].tolist() != list(range(len(schema.CUBES))):
        yield "the coordinate 'cube' does not count the cubes"
    if store.design_sigma not in store.sigma_levels:
        yield "design_sigma is not one of the sigma levels"


def _rules(store: Store, cubes: Arrays) -> Iterator[tuple[str, str, BoolArray]]:
    """Yield each rule's kind, the message if it fails, and where it holds, as ``[sector, ...]``."""
    psf, fraction, wings, score, f_th = (cubes[n] for n in ("psf", "psf_fraction", "wings", "score", "f_th"))
    scale, radii = cubes["psf_scale"], store.wing_radii
    valid = True
    for name, values in cubes.items():
        holds = np.isfinite(values) & ((values >= 0) if name in ("psf", "wings") else (values > 0))
        valid &= bool(holds.all())
        yield "normalisation", f"'{name}' is negative, zero or not finite", holds
    if not valid:
        return
    yield "normalisation", "the stamp does not sum to psf_fraction", abs(psf.sum((-2, -1)) - fraction) < 1e-4
    yield "normalisation", "more than all of the photons", np.maximum(fraction, wings[..., -1]) <= 1
    yield "normalisation", "the channels differ in psf_scale", scale == scale[:, :1]
    for name, share in (("r50", 0.5), ("r90", 0.9)):
        # The rounding of r50 and r90 is allowed for.
        inside, outside = radii < 0.99 * cubes[name][..., None], radii > 1.01 * cubes[name][..., None]
        wrong = (inside & (wings > share + 0.01)) | (outside & (wings < share - 0.01))
        yield "normalisation", f"{name} disagrees with the wings", ~wrong

    yield "monotony", "the wings fall with radius", np.diff(wings) >= 0
    yield "monotony", "the score falls with sigma", np.diff(score) >= 0
    rising = np.maximum(f_th, 1) >= _DEEPEST_DIP * np.maximum.accumulate(f_th, -1)
    yield "monotony", "f_th falls with the background", rising

    design = score[..., store.sigma_levels == store.design_sigma][..., 0]
    yield "thresholding relation", "s_th is not the score at the design significance", cubes["s_th"] == design
    solved = np.empty(f_th.shape, bool)
    for stamp in np.ndindex(scale.shape):
        values, pixels = np.unique(psf[stamp], return_counts=True)
        background = store.backgrounds * float(scale[stamp]) ** 2
        kernel = pmf.kernel(values, flux=f_th[stamp][:, None], background=background[:, None])
        source = f_th[stamp] * (kernel @ (pixels * values))
        miss = cubes["s_th"][stamp] - background * (kernel @ pixels) - source
        solved[stamp] = abs(miss) <= _RELATION_TOLERANCE * np.maximum(source, kernel[:, -1]) + SCORE_STEP
    yield "thresholding relation", "s_th and f_th do not solve it", solved


def _simulate(store: Store, samples: int, seed: int) -> Check:
    # A store that was made by simulation must not be checked with the random numbers that made it.
    results = compare_with_simulation(store, cells=samples, seed=seed + 2**32)
    differences = np.array([result.difference for result in results])
    faults = [
        f"{sector_of(store, result.cell)}, channel {result.channel}, background {result.background:.3g}: "
        f"the {result.sigma:g}σ score is off by {result.difference:+.2f}σ"
        for result in results
        if not abs(result.difference) <= _TOLERANCES.get(store.attrs["null"], TOLERANCE)
    ]
    summary = f"rms {np.sqrt(np.mean(differences**2)):.3f}σ, largest {abs(differences).max():.3f}σ"
    return Check("simulation", f"{samples} tables (--seed {seed}), {summary}", faults)
