"""The one place where kernels are compiled, and their cache on disk.

numba's own cache fails on a read-only install or a damaged file, shares an index between
processes, and misses changes to a kernel's helpers. This one keeps a checksummed file for each
kernel, signature, CPU and version of the source. Any trouble with it only costs a compilation.
"""

import hashlib
import os
import pickle
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST, "error_model": "numpy", "no_cfunc_wrapper": True}
_FORMAT = b"distglasso kernel 1\n"
_KEEP_SECONDS = 30 * 86400


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, release the GIL, and cache on disk."""
    return _cached(function)


def lean(function: Callable[..., Any]) -> Any:
    """A `kernel` that neither allocates nor returns arrays. It is quicker to compile and call."""
    return _cached(function, _nrt=False)


def inner(function: Callable[..., Any]) -> Any:
    """A `lean` function that only kernels call."""
    _stamp(function.__module__)
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)  # type: ignore


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    compiled: Any = numba.njit(nogil=True, **_OPTIONS, **options)(function)
    # With NUMBA_DISABLE_JIT set, numba hands the function back.
    if compiled is not function and (stamp := _stamp(function.__module__)):
        compiled._cache = _Cache(f"{function.__module__}.{function.__name__}", stamp)
    return compiled


_stamps: dict[str, str] = {}


def _stamp(name: str) -> str:
    """A hash of a module's source and of the modules whose kernels it imports, or ""."""
    if name not in _stamps:
        _stamps[name] = ""
        with suppress(KeyError, AttributeError, OSError, TypeError):
            names = vars(sys.modules[name])
            digest = hashlib.sha256(Path(names["__file__"]).read_bytes())
            digest.update(Path(__file__).read_bytes())
            for value in names.values():
                if isinstance(value, int | float):
                    digest.update(repr(value).encode())
                elif callable(value):
                    digest.update(_stamps.get(getattr(value, "__module__", ""), "").encode())
            _stamps[name] = digest.hexdigest()
    return _stamps[name]


def _private(status: os.stat_result) -> bool:
    """Whether this user owns a file or folder, and nobody else may write to it."""
    if not hasattr(os, "getuid"):
        return True  # Windows keeps a user's profile private with access lists.
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _folders() -> Iterator[Path]:
    """The folders that may hold the cache, best first. Entries are code, so each is private."""
    chosen = os.environ.get("DISTGLASSO_KERNEL_CACHE", "")
    if chosen.lower() in {"off", "0", "false", "no"}:
        return
    places = [os.path.expanduser(chosen)]
    if not chosen:
        bases = [os.environ.get(key, "") for key in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")]
        bases += [os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")]
        places = [os.path.join(base, "distglasso") for base in bases if os.path.isabs(base)]
        with suppress(OSError, AttributeError):
            places.append(os.path.join(tempfile.gettempdir(), f"distglasso-{os.getuid()}"))
    for place in map(Path, places):
        try:
            place.mkdir(0o700, parents=True, exist_ok=True)
            # Someone else's link could be pointed elsewhere after this check.
            usable = _private(place.stat()) and place.lstat().st_uid == place.stat().st_uid
        except OSError:
            continue
        if usable:
            yield place


class _Cache(NullCache):
    def __init__(self, name: str, stamp: str) -> None:
        self._name, self._stamp = name, stamp

    def _file(self, signature: Any, context: Any) -> str:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        target = context.codegen().magic_tuple(), numba.config.BOUNDSCHECK  # type: ignore
        key = repr((self._stamp, str(signature), versions, target))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        name = self._file(sig, target_context)
        for folder in _folders():
            with suppress(Exception), open(folder / name, "rb") as file:
                if _private(os.fstat(file.fileno())):
                    header, payload = file.read(len(_FORMAT) + 32), file.read()
                    if header == _header(name, payload):
                        return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            return  # It holds addresses that mean nothing in another process.
        name = self._file(sig, cres.target_context)
        for folder in _folders():
            with suppress(Exception):
                payload = dumps(cres._reduce())
                _write(folder / name, _header(name, payload) + payload)
                self._prune(folder)
                return

    def _prune(self, folder: Path) -> None:
        for old in folder.glob(f"{self._name}-*.kernel*"):
            with suppress(OSError):
                if old.stat().st_mtime < time.time() - _KEEP_SECONDS:
                    old.unlink()


def _header(name: str, payload: bytes) -> bytes:
    return _FORMAT + hashlib.sha256(name.encode() + payload).digest()


def _write(path: Path, content: bytes) -> None:
    handle, draft = tempfile.mkstemp(prefix=path.name, dir=path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    except BaseException:
        os.unlink(draft)
        raise
