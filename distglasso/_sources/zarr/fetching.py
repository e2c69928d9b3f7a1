"""Fetching the bytes of Zarr chunks."""

import asyncio
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distglasso._errors import InputError
from distglasso._sources.common.places import hide_secrets

# A key, and an offset (negative from the end) with a length, or None for all of it.
ByteRange = tuple[str, tuple[int, int] | None]


@dataclass(frozen=True)
class Folder:
    """An array in a local directory, read on the calling thread."""

    path: str

    def fetch(self, requests: Sequence[ByteRange], at_once: int) -> Iterator[np.ndarray | None]:
        """The bytes of each request, or None where the key is absent."""
        for key, span in requests:
            try:
                with open(os.path.join(self.path, key), "rb") as file:
                    size = os.fstat(file.fileno()).st_size
                    start, length = span or (0, size)
                    start = max(0, size + start) if start < 0 else min(start, size)
                    data = np.empty(min(length, size - start), np.uint8)
                    file.seek(start)
                    data = data[: file.readinto(data.data)]
            except FileNotFoundError:
                self._check_present()
                yield None
            else:
                yield data

    def map(self, key: str) -> np.ndarray | None:
        """As `fetch`, but only the pages that are used get read."""
        try:
            return np.memmap(os.path.join(self.path, key), np.uint8, "r")
        except (FileNotFoundError, ValueError):
            return next(self.fetch([(key, None)], 1))

    def find(self, key: str) -> str | None:
        try:
            os.stat(path := os.path.join(self.path, key))
        except FileNotFoundError:
            self._check_present()
            return None
        return path

    def _check_present(self) -> None:
        if not any(os.path.exists(os.path.join(self.path, f)) for f in ("zarr.json", ".zarray")):
            raise InputError(
                f"The Zarr array {self.path} is gone, or this worker cannot see it. "
                "Keep the data on a file system that all workers share."
            )


@dataclass(frozen=True)
class Stored:
    """An array in any other zarr store. Only the waiting happens on zarr's event loop."""

    store: Any
    prefix: str

    def fetch(self, requests: Sequence[ByteRange], at_once: int) -> Iterator[np.ndarray | None]:
        from zarr.core.sync import sync

        for first in range(0, len(requests), at_once):
            yield from sync(self._gather(requests[first : first + at_once]))

    async def _gather(self, requests: Sequence[ByteRange]) -> list[np.ndarray | None]:
        return await asyncio.gather(*(self._get(*request) for request in requests))

    async def _get(self, key: str, span: tuple[int, int] | None) -> np.ndarray | None:
        from zipfile import BadZipFile
        from zlib import error as ZlibError

        from zarr.abc.store import RangeByteRequest, SuffixByteRequest
        from zarr.buffer import default_buffer_prototype

        part: Any = None
        if span is not None:
            start, length = span
            part = SuffixByteRequest(length) if start < 0 else RangeByteRequest(start, sum(span))
        try:
            data = await self.store.get(self.prefix + key, default_buffer_prototype(), part)
        except (BadZipFile, ZlibError, EOFError) as error:
            raise InputError(
                f"The chunk {self.prefix + key} of {hide_secrets(str(self.store))} is corrupt "
                f"({error}). Copy or write the archive again."
            ) from error
        except MemoryError:
            raise
        except Exception as error:
            # Network libraries have their own exceptions; as OSError they get retried.
            raise OSError(f"{self.prefix + key}: {hide_secrets(str(error))}") from None
        return None if data is None else data.as_numpy_array().view(np.uint8)


def locate(array: Any) -> Folder | Stored:
    """Where the chunks of a zarr.Array are."""
    from zarr.storage import LocalStore, ZipStore

    store = array.store
    if type(store) is LocalStore:
        return Folder(os.path.abspath(os.path.join(store.root, array.path)))
    if isinstance(store, ZipStore):
        # Unpickling a ZipStore opens it again in its own mode, and "w" would empty it.
        store = open_zip(os.path.abspath(store.path))
    return Stored(store, f"{array.path}/" if array.path else "")


def open_zip(path: str) -> Any:
    from zipfile import BadZipFile

    from zarr.core.sync import sync
    from zarr.storage import ZipStore

    try:
        return sync(ZipStore.open(path, mode="r"))
    except BadZipFile as error:
        raise InputError(
            f"{path} is not a complete zip archive. Close the store that is writing it, "
            "or copy it again."
        ) from error
