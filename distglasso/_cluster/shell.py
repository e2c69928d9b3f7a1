"""Putting users' text into bash scripts so that it stays text."""

import os
import re
import shlex
from collections.abc import Iterable


def quote(text: object) -> str:
    """One word on one line: some schedulers read directives from any line of a script."""
    word = str(text)
    if word.isprintable():
        return shlex.quote(word)
    escaped = (
        chr(byte) if 32 <= byte < 127 and byte not in b"'\\$" else f"\\x{byte:02x}"
        for byte in os.fsencode(word)
    )
    return "$'" + "".join(escaped) + "'"


def join(words: Iterable[object]) -> str:
    return " ".join(map(quote, words))


def quote_with_variables(text: str) -> str:
    """Like `quote`, but $NAME, ${NAME} and a leading ~ take their values on the node."""
    text = re.sub(r"^~(?=/|$)", "${HOME}", text)
    parts = re.split(r"\$([A-Za-z_]\w*|\{[A-Za-z_]\w*\})", text, flags=re.ASCII)
    return "".join(
        f'"${{{part.strip("{}")}:?}}"' if index % 2 else quote(part)
        for index, part in enumerate(parts)
        if part
    )
