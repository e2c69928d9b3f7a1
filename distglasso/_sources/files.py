from typing import Any


def from_paths(paths: Any, request: Any) -> Any:
    import zarr

    from distglasso._sources.zarr_store import from_zarr_object

    node: Any = zarr.open(paths[0], mode="r")
    return from_zarr_object(node["data"] if isinstance(node, zarr.Group) else node, request)
