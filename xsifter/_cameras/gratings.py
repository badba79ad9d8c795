"""Where transmission gratings send the light of a source."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from collections.abc import Mapping


class Arm(NamedTuple):
    """A grating's arm: the line through the zeroth order on which its positive and negative orders fall."""

    angle: float
    """Degrees from the focal axis u towards v."""
    dispersion: float
    """Sky pixels × keV: a photon of order m lands ``m * dispersion / energy`` from the zeroth order."""


# hc times the Rowland spacing of 8.63 m, over the bars' period and the 24 µm of a pixel. The periods are
# 2,001 Å (HEG), 4,002 Å (MEG) and 9,912 Å (LEG). The events of ObsIDs 13854, 14463 and 14465 give the
# first two rows to 0.03° and 0.1%.
_ARMS = {
    "HETG": (Arm(5.22, 2228.0), Arm(-4.72, 1114.0)),
    "LETG": (Arm(0.0, 450.0),),
}


def grating_arms(header: Mapping[str, object]) -> tuple[Arm, ...]:
    """Return the arms of the grating that was in the beam, if any was."""
    return _ARMS.get(str(header.get("GRATING", "")).strip().upper(), ())
