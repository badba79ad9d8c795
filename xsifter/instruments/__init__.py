"""One module for each camera. No other part of X-Sifter knows which one took the data."""

from xsifter.instruments.acis import Acis
from xsifter.instruments.camera import Camera
from xsifter.instruments.mos import Mos

__all__ = ["CAMERAS", "Camera"]

CAMERAS: dict[str, Camera] = {camera.name: camera for camera in (Acis(), Mos())}
"""The supported cameras, by `Camera.name`."""
