"""Files, local or behind an fsspec URL, and the errors that reading them raises."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO, Any

import fsspec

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

    # In a chain such as zip://a.csv::s3://bucket/a.zip, the first link with a path names the file.
    url: str
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    # For a part of a table: values that hold for all its rows, such as Hive's partition keys.
    columns: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None) -> "Place":
        url = os.fspath(path).removeprefix("zip://::").removeprefix("zip::").removeprefix("file://")
        *links, last = [url] if os.path.exists(url) else re.split(r"::(?![\w:]*\])", url)
        if "://" not in last.removeprefix("file://"):
            last = "file://" * bool(links) + os.path.abspath(
                os.path.expanduser(last.removeprefix("file://"))
            )
        return cls("::".join([*links, last.rstrip("/") or "/"]), dict(options or {}))

    @property
    def local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return hide_secrets(self.url)

    @property
    def fresh_options(self) -> dict[str, Any]:
        """In a chain, options go to the last link unless they are under the name of another."""
        *links, last = re.findall(r"(?:^|::)(\w+)(?=://|::)", self.url) or [""]
        own = {key: value for key, value in self.options.items() if key not in (*links, last)}
        own = {"use_listings_cache": False, **own, **self.options.get(last, {})}
        return {**{k: self.options.get(k, {}) for k in links}, last: own} if links else own

    def filesystem(self) -> tuple[Any, str]:
        if self.local:
            return fsspec.filesystem("file"), self.url
        if re.search(r"\bs3a?://", self.url):
            require("s3fs", "s3", "Reading from S3")
        try:
            return fsspec.url_to_fs(self.url, **self.fresh_options)
        except ImportError as error:
            raise MissingExtraError(f"Cannot open {self.name}: {error}") from error

    def ask(self, question: str, *arguments: Any) -> Any:
        """What a method of the file system, such as isfile or size, says of this path."""
        system, path = self.filesystem()
        return getattr(system, question)(path, *arguments)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        # An archive is closed with its file system, which therefore lives as long as the file.
        system, path = self.filesystem()
        with open(path, "rb") if self.local else system.open(path, "rb") as file:
            yield file

    def head(self, count: int) -> bytes:
        system, path = self.filesystem()
        return system.cat_file(path, start=0, end=count)[:count]

    def inside(self, member: str) -> "Place":
        """A member of this zip archive."""
        return replace(self, url=f"zip://{member}::{'file://' * self.local}{self.url}")

    @property
    def path(self) -> str:
        """The link of the URL that names the file."""
        return self.url if self.local else next(s for s in self.url.split("::") if "://" in s)

    def at(self, path: str) -> "Place":
        return replace(self, url=self.url.replace(self.path, path, 1))

    def child(self, name: str) -> "Place":
        return self.at(f"{self.path}/{name}")

    @property
    def parent(self) -> "Place":
        return self.at(re.sub(r"(?:(?<=://)|/)[^/]*$", "", self.path) or "/")

    def matches(self, pattern: str = "") -> list["Place"]:
        """What this glob (or `pattern` under this folder) matches, with 2 before 10."""
        if self.local:
            whole = os.path.join(glob.escape(self.url), pattern) if pattern else self.url
            paths = glob.glob(whole, recursive=True)
        else:
            start = self.path.partition("://")[0] + "://"
            found = (self.child(pattern) if pattern else self).ask("glob")
            paths = [match if "://" in match else start + match for match in found]
        return [self.at(path) for path in sorted(paths, key=_natural)]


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


@contextmanager
def damaged(what: Any, *arguments: Any) -> Iterator[None]:
    """Blame `what`, a text or a function that makes one, unless the fault may pass."""
    try:
        yield
    except (DistglassoError, MemoryError):
        raise
    except Exception as error:
        # Codecs raise anything from RuntimeError to OSError, but set no errno.
        library = type(error).__module__.partition(".")[0]
        network = library.startswith(("aio", "boto", "fsspec", "gcs", "google", "azure", "obstore"))
        if network or isinstance(error, ConnectionError | TimeoutError | PermissionError):
            raise OSError(hide_secrets(str(error))) from None  # As such it is tried again.
        if (getattr(error, "errno", None) or 0) > 0:
            raise
        raise InputError(
            f"{what(*arguments) if arguments else what} is truncated or corrupt "
            f"({hide_secrets(str(error))}). Write or copy it again."
        ) from error
