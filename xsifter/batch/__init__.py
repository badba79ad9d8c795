"""Search many observations on a Dask cluster, and merge what is found."""

from xsifter.batch.driver import run

__all__ = ["run"]
