from typing import Any

from distglasso._sources.fields import from_array
from distglasso._sources.lazy import with_known_chunks


def from_dask(data: Any, request: Any) -> Any:
    return from_array(with_known_chunks(data), request, "the Dask array")
