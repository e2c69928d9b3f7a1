"""What the job of `distglasso doctor` finds out on its node, before it starts a worker there.

The job runs this file's text, not the module, and it imports only the standard library at the
top: distglasso may be just what the node lacks. The answer goes back as a file, since the
network may be what fails.
"""

import glob
import importlib
import json
import os
import shutil
import socket
import sys
import tempfile
from typing import Any

# Their objects travel between the driver and the workers, or they compute the result.
PACKAGES = "distglasso dask distributed cloudpickle numpy scipy numba pandas xarray zarr"


def versions() -> "dict[str, str]":
    found = {"Python": "{}.{}".format(*sys.version_info)}
    for name in PACKAGES.split():
        try:
            found[name] = str(importlib.import_module(name).__version__)
        except Exception as error:
            found[name] = f"not importable ({error})"
    return found


def data_fault(data: str, storage_options: "dict[str, Any] | None") -> "str | None":
    try:
        if "://" in data:
            import fsspec

            system, path = fsspec.url_to_fs(data, **(storage_options or {}))
            # A web server may not list a store's folder.
            inside = [path, *(f"{path}/{name}" for name in ("zarr.json", ".zgroup", ".zarray"))]
            found = any(map(system.exists, inside)) or system.glob(path)
            return None if found else "nothing is found there"
        path = os.path.expanduser(data)
        for match in [] if os.path.exists(path) else glob.glob(path, recursive=True):
            path = match
        if os.path.isdir(path):
            os.listdir(path)
        else:
            with open(path, "rb") as file:
                file.read(1)
    except Exception as error:
        # Only the kind of a URL's error: its text may hold a secret.
        return type(error).__name__ if "://" in data else getattr(error, "strerror", repr(error))
    return None


def writing_fault(folder: str) -> "str | None":
    if not folder:
        return "a variable in its name is not set"
    try:
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(2**20))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        return error.strerror
    return None


def route_fault(host: str, port: int) -> "str | None":
    try:
        socket.create_connection((host, port), timeout=10).close()
    except OSError as error:
        return error.strerror or str(error)
    return None


def examine(question: "dict[str, Any]", scratch: str) -> "dict[str, Any]":
    """The node's facts. Each fault is a few words, or None."""
    data, scratch_fault = question["data"], writing_fault(scratch)
    return {
        "node": socket.gethostname(),
        "python": sys.executable,
        "versions": versions(),
        "interfaces": [name for _, name in socket.if_nameindex()],
        "data_fault": data and data_fault(data, question["storage_options"]),
        "scratch": scratch,
        "scratch_fault": scratch_fault,
        "scratch_free": 0 if scratch_fault else shutil.disk_usage(scratch).free,
        "can_submit": any(map(shutil.which, question["submit_command"])),
    }


def main(folder: str, scratch: str, host: str, port: str) -> int:
    """Write the answer. Succeed if a worker has a chance."""
    with open(os.path.join(folder, "question.json")) as file:
        answer = examine(json.load(file), scratch)
    answer.update(address=f"{host}:{port}", route_fault=route_fault(host, int(port)))
    with open(os.path.join(folder, "answer.json"), "w") as file:
        json.dump(answer, file)
    return 1 if answer["route_fault"] or answer["scratch_fault"] else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
