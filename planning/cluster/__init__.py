"""Work on many cores or many machines, through Dask, which is imported only when a cluster is asked for."""

from .opening import open_workers

__all__ = ["open_workers"]
