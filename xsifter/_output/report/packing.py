"""Arrays as compact text for the page. ``unpack`` in ``sky.js`` reads them back."""

from __future__ import annotations

import base64
import zlib

import numpy as np
from numpy.typing import ArrayLike


def pack(values: ArrayLike, kind: str, *, bits: int | None = None) -> dict[str, str]:
    """Return numbers as ``u4``, ``f4`` or ``f8``, flattened. Floats can be rounded to `bits` of mantissa."""
    array = np.array(values, f"<{kind}").ravel()
    if bits is not None:
        mantissa, exponent = np.frexp(array)
        array = np.ldexp(np.round(mantissa * 2**bits), exponent - bits).astype(array.dtype)
    # All first bytes, then all second bytes and so on: similar bytes compress better together.
    shuffled = array.view("u1").reshape(-1, array.itemsize).T.tobytes()
    return {"kind": kind, "packed": base64.b64encode(zlib.compress(shuffled, 4)).decode()}
