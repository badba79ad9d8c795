"""The stamps of a store that exists, for new tables. They are taken as they are, with the store's area."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calib_builder.layout import Layout, Row
from calib_builder.recipe import Recipe, Surrogate
from calib_builder.sources.base import AreaModel, CameraOf, PsfSource, Site
from calibration_store import Store
from xsifter._plumbing.arrays import FloatArray

# Attributes that describe the tables, and not the stamps.
_OF_TABLES = ("creator", "design_sigma", "null", "simulation_check", "note")


class StoredStamps(CameraOf):
    """Gives finished stamps, and no photons."""

    unused_options = (
        "sectors",
        "channels",
        "channel_edges",
        "photons",
        "crop",
        "aspect_blur",
        "spectrum",
        "seed",
    )

    def __init__(self, usual: PsfSource, store: Store) -> None:
        super().__init__(usual)
        self.store, attrs = store, store.attrs
        self.aimpoints, self.ccds, self.wing_radii = store.aimpoints, store.ccds, tuple(store.wing_radii)
        self.response = store.response_model
        self.defaults = replace(
            usual.defaults,
            surrogate=Surrogate(
                str(attrs["surrogate_obsid"]),
                attrs["reference_ra"],
                attrs["reference_dec"],
                store.reference_roll,
            ),
            sectors=round(store.layout("sector")[1][0] ** 0.5),
            channel_edges=tuple(store.channel_edges.tolist()),
            backgrounds=tuple(store.backgrounds.tolist()),
            design_sigma=store.design_sigma,
            seed=attrs["seed"],
        )

    def layout(self, sectors: int, aimpoints: tuple[str, ...], ccds: tuple[int, ...]) -> Layout:
        cells = np.array([[self.store.cells_of(aimpoint, ccd) for ccd in ccds] for aimpoint in aimpoints])
        u, v = self.store.centres.T[:, cells.reshape(*cells.shape[:2], sectors, sectors)]
        return Layout(aimpoints, ccds, u, v, self.store.attrs["sector_size"])

    def stored_row(self, row: Row) -> dict[str, Any]:
        stamps = self.store.stamps(
            self.store.cells_of(row.aimpoint, row.ccd)[row.first_sector :][: len(row.u)]
        )
        scale = np.broadcast_to(stamps.scale[:, None], stamps.r50.shape)
        return {
            "psf": stamps.psf,
            "psf_scale": scale,
            "r50": stamps.r50,
            "r90": stamps.r90,
            "wings": stamps.wings,
        }

    def photons(
        self, recipe: Recipe, site: Site, band: tuple[float, float], seed: int
    ) -> tuple[FloatArray, FloatArray]:
        raise TypeError("a store keeps its stamps, and not their photons")

    def area(
        self, recipe: Recipe, contamination: Path | None = None, response: AreaModel | None = None
    ) -> AreaModel | None:
        if contamination or not self.store.area:
            area = super().area(recipe, contamination, response)
            return area and area.for_ccds(self.camera.ccds, self.ccds)
        attrs = {name: value for name, value in self.store.attrs.items() if name.startswith("area_")}
        return AreaModel(self.store.area_arrays, attrs)

    def provenance(self, recipe: Recipe) -> dict[str, Any]:
        kept = {name: value for name, value in self.store.attrs.items() if not name.startswith(_OF_TABLES)}
        return kept | {"stamps_from": self.store.content_digest}
