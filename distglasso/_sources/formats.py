"""Telling what kind of file a path names. Its contents decide, not its ending."""

import os
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from distglasso._errors import InputError
from distglasso._sources.common.labels import few
from distglasso._sources.common.places import Place, opening
from distglasso._sources.options import ReadOptions
from distglasso._sources.source import Source

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")
_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PAR1": "parquet",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x89HDF": "netcdf",
    b"PK\x03\x04": "zip",
}
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain .xlsx or CSV",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, which is never loaded. Save the data as Zarr, Parquet or .npy",
    ),
    b"GRIB": "a GRIB file. Open it with xarray and cfgrib, and fit the result",
    b"ARROW1": "an Arrow file. Save it as Parquet",
    b"MATLAB 5.0": "a MATLAB file. Load it with scipy.io.loadmat, and fit the array",
    b'{"': "a JSON file. Load it with pandas.read_json, and fit the DataFrame",
    b"%%MatrixMarket": "a Matrix Market file. Load it with scipy.io.mmread, and fit the matrix",
}


def from_paths(paths: Sequence[Any], options: ReadOptions) -> Source:
    if not all(map(os.fspath, paths)):
        raise InputError("The path of the data is empty. Give a file, a folder or a URL.")
    given = [Place.of(path, options.storage_options) for path in paths]
    name = given[0].name + (f" and {len(given) - 1} more" if len(given) > 1 else "")
    with opening(name, "data"):
        found = [pair for place in given for pair in _resolve(place)]
    places, kinds = [place for place, _ in found], {kind for _, kind in found}
    if len(places) > 1 and kinds not in ({"netcdf"}, {"parquet"}):
        raise InputError(
            f"{name} names {len(places)} inputs ({few([p.name for p in places], 3)}), but only "
            "NetCDF or Parquet files can be read together. Name one, or combine them first."
        )
    return _open(kinds.pop(), places, options, name)


def _resolve(place: Place) -> list[tuple[Place, str]]:
    """The inputs at a path, folder or glob, each with its kind."""
    present, signed = (
        place.local and os.path.exists(place.url),
        not place.local and "?" in place.url,
    )
    if present and not (os.path.isdir(place.url) or os.path.isfile(place.url)):
        raise InputError(f"{place.name} is a pipe or device. Save the data in a file first.")
    if not present and not signed and re.search(r"[*?\[]", place.url):
        if matches := place.matches():
            return [pair for match in matches for pair in _resolve(match)]
        raise InputError(f"No file matches {place.name}. Check the pattern.")
    folder, _, last = place.url.rpartition("/")
    if last in _ZARR_MARKERS:
        return [(replace(place, url=folder), "zarr")]
    # A web server answers for a folder as for a file, so stores are looked for first.
    if not signed and any(place.child(marker).is_file() for marker in _ZARR_MARKERS):
        return [(place, "zarr")]
    if place.is_file():
        return [(place, _kind(place))]
    if not place.exists():
        if not place.local:
            # is_file and exists also say no when access is refused; a read tells why.
            with suppress(FileNotFoundError):
                place.head(1)
        raise InputError(f"There is no file or store at {place.name}. Check the path.")
    for pattern in ("**/*.parquet", "**/*.parq", "**/*.pq", "*.nc", "*.nc4"):
        inside = [m for m in place.matches(pattern) if not m.url.rpartition("/")[2].startswith("_")]
        if files := [match for match in inside if match.is_file()]:
            return [(file, _kind(file)) for file in files]
    raise InputError(
        f"{place.name} is a folder, but neither a Zarr store (it has no zarr.json, .zarray or "
        ".zgroup) nor a set of Parquet or NetCDF files. Name the file or store inside it."
    )


def _kind(place: Place) -> str:
    head = place.head(16)
    if not head:
        raise InputError(f"{place.name} is empty. Write or copy it again.")
    # PAR1 and its like also name genes.
    words = re.fullmatch(rb"[^\x00-\x08\x0e-\x1f]*", head)
    for magic, advice in _UNREAD.items():
        if head.startswith(magic) and not (magic.isalpha() and words):
            raise InputError(f"{place.name} is {advice}.")
    kind = next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), "text")
    if kind == "parquet" and words:
        return "text"
    return "h5ad" if kind == "netcdf" and place.name.lower().endswith(".h5ad") else kind


def _open(kind: str, places: list[Place], options: ReadOptions, name: str) -> Source:
    place, inside = places[0], None
    if kind == "zip":
        kind, inside = _look_inside(place)
    if options.table and kind not in ("text", "excel"):
        raise InputError(
            f"The table option {few(list(options.table))} is for CSV and Excel files, "
            f"and {name} is neither. Leave it out."
        )
    if kind == "zarr":
        from distglasso._sources.zarr.stores import from_zarr_place

        return from_zarr_place(place, options, inside)
    if kind == "netcdf":
        from distglasso._sources.netcdf.files import from_netcdf

        return from_netcdf(places, options, name)
    if kind == "parquet":
        from distglasso._sources.frames.parquet import from_parquet

        return from_parquet(places, options, name)
    if kind == "h5ad":
        from distglasso._sources.genomics.anndata import from_h5ad

        return from_h5ad(place, options)
    if kind in ("npy", "npz"):
        from distglasso._sources.arrays.numpy_files import from_npy, from_npz

        return (from_npy if kind == "npy" else from_npz)(place, options)
    if kind == "excel":
        from distglasso._sources.tables.excel import from_excel

        return from_excel(place, options)
    from distglasso._sources.tables.text import from_text

    return from_text(place, options, inside)


def _look_inside(place: Place) -> tuple[str, str | None]:
    """The kind of a zip file, and the path of the data in it."""
    with (
        opening(place.name, "a zip archive"),
        place.open() as file,
        zipfile.ZipFile(file) as archive,
    ):
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
    if "[Content_Types].xml" in names:
        return "excel", None
    roots = [n.rpartition("/")[0] for n in names if n.rpartition("/")[2] in _ZARR_MARKERS]
    if roots:
        top = min(roots, key=len)
        if all(not top or f"{root}/".startswith(f"{top}/") for root in roots):
            return "zarr", top
    elif names and all(name.endswith(".npy") for name in names):
        return "npz", None
    elif len(names) == 1:
        return "text", names[0]
    raise InputError(
        f"The zip archive {place.name} is not one Zarr store or one table: it holds {few(names)}. "
        "Unpack it, and name the data."
    )
