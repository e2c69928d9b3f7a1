"""Checks on single configuration values. Each returns the value, or says what it expected."""

import math
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

from dask.utils import parse_bytes, parse_timedelta

Check = Callable[[Any], Any]


def whole(least: int) -> Check:
    def check(value: Any) -> int:
        if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
            raise ValueError(f"a whole number, at least {least}")
        return int(value)

    return check


def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def line(value: Any) -> str:
    """Text that goes into a directive, where a line break would start a command."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("text")
    if not str(value).strip() or not str(value).isprintable():
        raise ValueError("one line of text")
    return str(value)


def name(value: Any) -> str:
    if not re.fullmatch(r"[A-Za-z][\w.-]*", str(value), re.ASCII):
        raise ValueError("a letter followed by letters, digits or _.-")
    return str(value)


def path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("a path")
    return os.fspath(value)


def host(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"[\w.-]+", value) or not value.strip("0."):
        raise ValueError("one IPv4 address or host name of this machine, or the word hostname")
    return value


def address(value: Any) -> str:
    """Where a dashboard listens. A bare port stays on loopback, where Dask would open it to all."""
    match = re.fullmatch(r"(?:([\w.-]*):)?(\d{1,5})", str(value))
    if not match or int(match[2]) > 65535:
        raise ValueError("a port, or HOST:PORT")
    return f"{match[1] or '127.0.0.1'}:{match[2]}"


def texts(value: Any) -> list[str]:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or any(
        isinstance(item, bool) or not isinstance(item, str | int | float) for item in items
    ):
        raise ValueError("a list of strings (quote any that holds a colon and a space)")
    return [str(item) for item in items]


def directives(value: Any) -> list[str] | dict[str, str]:
    if isinstance(value, Mapping):
        return {line(key): line(str(item)) for key, item in value.items()}
    return [line(item) for item in texts(value)]


def mapping(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError("a mapping of keys to values")
    return dict(value)


def size(value: Any) -> str:
    # A bare 16 would mean 16 bytes.
    try:
        if parse_bytes(value) >= 2**20:
            return str(value)
    except (ValueError, TypeError, AttributeError, OverflowError):
        pass
    raise ValueError("a size with its unit, such as 16GB")


def seconds(value: Any) -> float:
    expected = ValueError("a time such as 90s, 10m, 2h or 02:00:00")
    if match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(value)):
        days, hours, minutes, rest = (int(part or 0) for part in match.groups())
        total = ((days * 24 + hours) * 60 + minutes) * 60.0 + rest
    else:
        try:
            total = float(parse_timedelta(str(value)))
        except (ValueError, KeyError, IndexError):
            raise expected from None
    if not 0 < total < math.inf:
        raise expected
    return total


def duration(value: Any) -> str:
    return f"{seconds(value):.10g}s"


def walltime(value: Any) -> str:
    # Schedulers disagree on whether 30 is minutes or seconds, and on what 1:30 is.
    if re.fullmatch(r"[\d.]+(:\d+)?", str(value)):
        raise ValueError("HH:MM:SS, or a time with its unit such as 30m")
    return duration(value)
