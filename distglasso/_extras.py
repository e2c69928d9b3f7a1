"""Late imports of optional dependencies."""

from importlib import import_module
from typing import Any

from distglasso._errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra provides it for `purpose`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f"Install the extra '{extra}': pip install '.[{extra}]' in the distglasso checkout."
        ) from error
