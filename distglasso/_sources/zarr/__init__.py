"""Zarr v2 and v3, read so that absent and broken chunks are noticed."""
