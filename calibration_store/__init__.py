"""The calibration database: its schema, the lookup, and the stores that ship with X-Sifter."""

from calibration_store.errors import StoreError
from calibration_store.schema import FORMAT_VERSION
from calibration_store.store import Stamps, Store, default_path, open_store

__all__ = ["FORMAT_VERSION", "Stamps", "Store", "StoreError", "default_path", "open_store"]
