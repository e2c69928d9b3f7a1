from typing import Any

from distglasso._sources.fields import from_array
from distglasso._sources.zarr_array import ZarrSlab


def from_zarr_object(data: Any, request: Any) -> Any:
    return from_array(ZarrSlab.of(data, "the store", request.allow_unwritten), request, "the store")
