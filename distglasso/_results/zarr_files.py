"""What every Zarr store that we write has in common."""

import warnings
from pathlib import Path

import zarr


def consolidate(path: Path) -> None:
    """Gather the metadata in the root, where xarray looks first and warns if it finds none."""
    with warnings.catch_warnings():
        # Readers that do not know this extension ignore it and read each array's own metadata.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(path)
