"""Files, local or behind an fsspec URL."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, Any

from distglasso._errors import DistglassoError, InputError, MissingExtraError
from distglasso._extras import require


def hide_secrets(text: str) -> str:
    """Remove passwords and signed queries from any URL in `text`."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def _natural(path: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))]


@dataclass(frozen=True)
class Place:
    """An absolute path or a URL. It holds no handle, so every use sees the file as it is now."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    # For a part of a table: values that hold for all its rows, such as Hive's partition keys.
    columns: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None) -> "Place":
        url = os.fspath(path).removeprefix("zip://::").removeprefix("zip::").removeprefix("file://")
        if "://" in url:
            return cls(url.rstrip("/"), dict(options or {}))
        return cls(os.path.abspath(os.path.expanduser(url)))

    @property
    def local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return hide_secrets(self.url)

    @property
    def fresh_options(self) -> dict[str, Any]:
        if self.local or "::" in self.url:
            return dict(self.options)
        return {"use_listings_cache": False, **self.options}

    def filesystem(self) -> tuple[Any, str]:
        import fsspec

        if self.local:
            return fsspec.filesystem("file"), self.url
        if self.url.startswith(("s3://", "s3a://")):
            require("s3fs", "s3", "Reading from S3")
        try:
            return fsspec.url_to_fs(self.url, **self.fresh_options)
        except ImportError as error:
            raise MissingExtraError(f"Cannot open {self.name}: {error}") from error

    def open(self) -> IO[bytes]:
        if self.local:
            return open(self.url, "rb")
        system, path = self.filesystem()
        return system.open(path, "rb")

    def head(self, count: int) -> bytes:
        if self.local:
            with self.open() as file:
                return file.read(count)
        system, path = self.filesystem()
        return system.cat_file(path, start=0, end=count)[:count]

    def ranges(self, starts: list[int], length: int) -> list[bytes]:
        system, path = self.filesystem()
        ends = [start + length for start in starts]
        return system.cat_ranges([path] * len(starts), starts, ends, on_error="raise")

    def size(self) -> int:
        system, path = self.filesystem()
        return system.size(path)

    def is_file(self) -> bool:
        system, path = self.filesystem()
        return system.isfile(path)

    def exists(self) -> bool:
        system, path = self.filesystem()
        return system.exists(path)

    def child(self, name: str) -> "Place":
        return replace(self, url=f"{self.url}/{name}")

    def matches(self, pattern: str = "") -> list["Place"]:
        """What this glob (or `pattern` under this folder) matches, with 2 before 10."""
        if self.local:
            whole = os.path.join(glob.escape(self.url), pattern) if pattern else self.url
            urls = glob.glob(whole, recursive=True)
        else:
            system, path = self.filesystem()
            found = system.glob(f"{path}/{pattern}" if pattern else path)
            urls = [system.unstrip_protocol(match) for match in found]
        return [replace(self, url=url) for url in sorted(urls, key=_natural)]


@contextmanager
def opening(name: str, what: str) -> Iterator[None]:
    """Turn whatever a library raises about a file into an InputError."""
    try:
        yield
    except (DistglassoError, MemoryError, Warning):
        raise
    except Exception as error:
        advice = "Check that it is complete and that you may read it"
        if "://" in name:
            advice += ", and check storage_options (--storage-option)"
        cause = hide_secrets(f"{type(error).__name__}: {error}")
        # A chained traceback could show a signed URL.
        raise InputError(f"Cannot read {name} as {what} ({cause}). {advice}.") from (
            None if "://" in name else error
        )
