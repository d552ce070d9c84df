"""Read a TOML file. Where a line is typed as in MATLAB or Word, say how TOML spells it."""

import codecs
import itertools
import os
import re
import tomllib
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

_MOST_BYTES = 2**20
_LONGEST_LINE = 1000
_LONGEST_RANGE = 100
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?"
_RANGE = rf"(?<![\w.])({_NUMBER})\s*:\s*(?:({_NUMBER})\s*:\s*)?({_NUMBER})"
# Splits a line so that its strings and its comment, which may hold anything, are the odd parts.
_TEXT = re.compile(r"""("(?:\\.|[^"\\])*"|'[^']*'|[#%].*)""")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Parse a TOML file in UTF-8, or in UTF-16 or UTF-32 with a byte-order mark."""
    text = _decoded(path).replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        # TOML would take the range 10:10:40 for a time of day.
        if any(re.search(r"\d:\d\d:\d", code) for code in _TEXT.split(line)[::2]):
            raise ValueError(f"line {number} is not a list of values{_advice(line)}")
    try:
        config = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1 if place else -1]
        raise ValueError(f"not valid TOML: {error}{_advice(line)}") from None
    except RecursionError:
        raise ValueError("not valid TOML: its lists are nested too deeply") from None
    for key, value in config.items():
        if "\N{REPLACEMENT CHARACTER}" in repr(value):
            raise ValueError(f"{key} holds text that is not UTF-8: save the config as UTF-8")
    return config


def _decoded(path: str | os.PathLike[str]) -> str:
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise type(error)(f"cannot read the config {path}: {error.strerror}") from None
    if len(data) > _MOST_BYTES:
        raise ValueError("the file is over 1 MB, expected a config in TOML")
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    # Bytes of a legacy code page do no harm in comments, so only values are checked for them.
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError("the file is not UTF-8 text: save the config as UTF-8")
    return text


def _listed(found: re.Match[str]) -> str:
    """The values of MATLAB's start:step:stop, in brackets unless it stands in some already."""
    start, step, stop = (Decimal(text or 1) for text in found.groups())
    run = (start + index * step for index in range(_LONGEST_RANGE + 1))
    values = [f"{x:f}" for x in itertools.takewhile(lambda x: (stop - x) * step >= 0, run)]
    if len(values) > _LONGEST_RANGE:
        values = [*values[:3], "…"]
    is_bare = found.string[: found.start()].rstrip().endswith("=")
    return ("[{}]" if is_bare else "{}").format(", ".join(values))


def _rows(found: re.Match[str]) -> str:
    return "[" + ", ".join(f"[{row.strip()}]" for row in found[1].split(";")) + "]"


# What to say, the pattern outside strings and comments, and its spelling. They apply in turn.
_SPELLINGS: list[tuple[str, str, str | Callable[[re.Match[str]], str]]] = [
    ("a non-breaking space must be a plain one", "[\xa0\u2000-\u200a\u202f\u3000]", " "),
    ("an invisible character must go", "[\u200b\u2060\ufeff]", ""),
    ("a character is not UTF-8, perhaps a non-breaking space", "\N{REPLACEMENT CHARACTER}", " "),
    ("a minus is a plain -", "[−–]", "-"),
    ("no ; closes a line", r";(\s*)$", r"\1"),
    ("inf, true and false are in lower case", r"\bInf(?:inity)?\b|\bINF\b", "inf"),
    ("inf, true and false are in lower case", r"\b(?:True|False)\b", lambda m: m[0].lower()),
    ("a range lists each value", _RANGE, _listed),
    ("a point has a digit on each side", r"(?<![\w.])\.(?=\d)", "0."),
    ("a point has a digit on each side", r"(?<=\d)\.(?!\w)", ".0"),
    ("each row has its own brackets", r"\[([^][]*;[^][]*)\]", _rows),
    ("commas part the values", r"(\d|inf|\])\s+(?=[-+]?(?:\d|inf)|\[)", r"\1, "),
    ("a name stands in quotes", r"(=\s*)(?!(?:inf|true|false)\b)([a-z][\w-]*)", r'\1"\2"'),
    ("quotes are straight", "[“”‘’]", '"'),
]


def _advice(line: str) -> str:
    """The line as TOML spells it, and why, to follow an error. Empty if nothing is known."""
    parts, reasons = _TEXT.split(line[:_LONGEST_LINE]), []
    for reason, pattern, spelling in _SPELLINGS:
        respelt = [re.sub(pattern, spelling, code) for code in parts[::2]]
        if respelt != parts[::2]:
            parts[::2] = respelt
            reasons.append(reason)
    if len(parts) > 1 and parts[-2].startswith("%"):
        parts[-2] = "#" + parts[-2].lstrip("%")
        reasons.append("a comment starts with #")
    if reasons:
        return f". In TOML, {'; '.join(dict.fromkeys(reasons))}. Write: {''.join(parts).strip()}"
    if line.startswith("```"):
        return "; delete the lines of ``` that Markdown puts around a config"
    return "; write a path with / or in 'single quotes'" if "\\" in line else ""
