"""The reading keywords, checked once."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from distglasso._errors import InputError

TABLE_OPTIONS = ("separator", "decimal", "thousands", "encoding", "sheet", "header", "missing")


@dataclass(frozen=True)
class ReadOptions:
    """How the user asked for the data to be read."""

    dims: tuple[Any, ...] = ()
    variables: tuple[Any, ...] = ()
    transpose: bool = False
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    allow_unwritten: bool = False
    table: Mapping[str, Any] = field(default_factory=dict)
    # The columns, coordinates or variables that go with the samples and are not fitted.
    side: tuple[Hashable, ...] = ()
    # A folder for copies that make one pass through the data cheap. Only `convert` gives one.
    scratch: str | None = None

    @classmethod
    def of(
        cls,
        dim: Any = None,
        variable: Any = None,
        transpose: bool = False,
        storage_options: Mapping[str, Any] | None = None,
        allow_unwritten: bool = False,
        table_options: Mapping[str, Any] | None = None,
        side: Sequence[Hashable] = (),
    ) -> "ReadOptions":
        for key, value in (("storage_options", storage_options), ("table_options", table_options)):
            if value is not None and not isinstance(value, Mapping):
                raise InputError(f"{key} must be a dict, not a {type(value).__name__}.")
        table = {key: value for key, value in (table_options or {}).items() if value is not None}
        if unknown := [key for key in table if key not in TABLE_OPTIONS]:
            raise InputError(
                f"table_options has no key {unknown[0]!r}. It takes {', '.join(TABLE_OPTIONS)}."
            )
        dims, variables = _names(dim, "dim"), _names(variable, "variable")
        side = (side,) if isinstance(side, str) else tuple(dict.fromkeys(side))
        fitted = tuple(key for key in variables if key not in side)
        if variables and not fitted:
            raise InputError(f"{variables[0]!r} cannot be both fitted and set aside. Name others.")
        flip, allow = bool(transpose), bool(allow_unwritten)
        return cls(dims, fitted, flip, storage_options, allow, table, side)


def _names(value: Any, keyword: str) -> tuple[Hashable, ...]:
    if value is None:
        return ()
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, Hashable) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{keyword} must be a name or a list of different names, not {value!r}.")
    return names
