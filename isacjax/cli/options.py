"""The flags that describe a problem, for every command that takes one."""

import argparse
import math
import os
import re
import shlex
import subprocess
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from isacjax.model.channels import LINK_AXES
from isacjax.model.problem import RANGES, Problem
from isacjax.model.units import db, dbm
from isacjax.scenarios.paper import paper_problem

# For each limit: its unit on the command line, its help, and the paper's value.
_LIMITS = {
    "power": ("dBm", "transmit power", 40),
    "min_sinr": ("dB", "least SINR of each user; -inf for none", 10),
    "max_leakage": ("dB", "most SINR of a target on a user's stream; inf for none", 0),
    "user_noise": ("dBm", "noise power at the users", -90),
    "target_noise": ("dBm", "noise power at the targets", -90),
}
_SCENARIO = ("elements", "antennas", "users", "azimuth_deg", "elevation_deg")
_FILE_ONLY = ("draw_axis", "draw")
_MOST_SEED = 2**32 - 1


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE, `--seed`, and the flags of the scenario, the limits and the links."""
    # argparse takes -1e-3, -inf and -30,20 for flags, and has no public way to say otherwise.
    parser._negative_number_matcher = re.compile(r"-(\.?[0-9]|inf)", re.IGNORECASE)
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a .npz or .mat file; without it or a link, the paper's scenario is drawn",
    )
    parser.add_argument(
        "--seed", type=_seed, metavar="N", help="seed of the scenario and of anything else random"
    )
    add = parser.add_argument_group("the paper's scenario (without a file)").add_argument
    add("--elements", type=int, metavar="N", help="surface elements (100)")
    add("--antennas", type=int, metavar="L", help="base station antennas (4)")
    add("--users", type=int, metavar="K", help="users (3)")
    add("--azimuth-deg", type=numbers, metavar="A,...", help="each target's azimuth (-30)")
    add("--elevation-deg", type=numbers, metavar="E,...", help="each target's elevation (40)")

    add = parser.add_argument_group(
        "limits",
        "One value, or one for each user or target, as in 10,10,5. They override FILE.\n"
        "The values in brackets hold for the paper's scenario only.",
    ).add_argument
    for name, (unit, meaning, default) in _LIMITS.items():
        parse = _decibels(name, dbm if unit == "dBm" else db)
        add(flag(name), dest=name, type=parse, metavar=unit.upper(), help=f"{meaning} ({default})")

    add = parser.add_argument_group(
        "links stored under other names or conventions",
        "LINK is FILE:VARIABLE,OPTION,OPTION or any part of that, such as\n"
        "H.mat:data.Hd,ctranspose,users=0-2. The options are transpose, ctranspose, conj,\n"
        "users=, targets=, draw-axis= and draws=. Indices count from 0.",
    ).add_argument
    add("--bs-irs", metavar="LINK", help="base station to surface, (N, L)")
    add("--bs-users", metavar="LINK", help="base station to users, (K, L); zeros if blocked")
    add("--irs-users", metavar="LINK", help="surface to users, (K, N)")
    add("--irs-targets", metavar="LINK", help="surface to targets, (T, N)")
    add("--draw-axis", metavar="AXIS", help="the axis of the draws: first, last, 0, 1 or 2")
    add("--draw", type=int, metavar="I", help="the draw to take, counted from 0")


def problem_from(arguments: argparse.Namespace) -> Problem:
    """The one problem that the flags describe. A flag that does not apply is an error."""
    limits = given(arguments, (*_LIMITS, "phase_bits", "user_error"))
    if not reads_files(arguments):
        refuse(arguments, _FILE_ONLY, "only for channels from a file")
        key = jax.random.key(arguments.seed or 0)
        return paper_problem(key, **given(arguments, _SCENARIO), **limits)
    refuse(arguments, _SCENARIO, "only for the paper's scenario, not for channels from a file")

    from isacjax.io.link_search import ArgumentsNeededError
    from isacjax.io.problems import load_problem

    options = given(arguments, (*LINK_AXES, "draw_axis"))
    try:
        problem = load_problem(arguments.file, draws=arguments.draw, **options, **limits)
    except ArgumentsNeededError as error:
        raise ValueError(error.worded(_spelt)) from None
    if problem.power.ndim:
        raise ValueError(
            f"the channels hold {len(problem.power)} draws: take one with --draw 0, "
            "or solve them all with `isacjax sweep`"
        )
    return problem


def target_angles(arguments: argparse.Namespace) -> np.ndarray | None:
    """The azimuth and elevation of each target of the paper's scenario, shape (T, 2).

    The channels alone do not tell them: they fix only sin(azimuth)·cos(elevation).
    """
    if reads_files(arguments):
        return None
    angles = arguments.azimuth_deg or [-30.0], arguments.elevation_deg or [40.0]
    return np.stack(np.broadcast_arrays(*angles), axis=1)


def reads_files(arguments: argparse.Namespace) -> bool:
    """Whether the channels come from files, not from the paper's scenario."""
    return bool(given(arguments, ("file", *LINK_AXES)))


def input_files(arguments: argparse.Namespace) -> list[str]:
    """The files that the problem is read from."""
    from isacjax.io.link_spelling import parse_link

    links = [parse_link(name, text) for name, text in given(arguments, LINK_AXES).items()]
    return [file for file in (arguments.file, *(link.file for link in links)) if file]


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of these arguments that the user gave."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def refuse(arguments: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    """Raise if the user gave any of these arguments."""
    if found := given(arguments, names):
        raise ValueError(f"{', '.join(map(flag, found))}: {reason}")


def flag(name: str) -> str:
    """The flag that sets an argument."""
    unit = f"-{_LIMITS[name][0].lower()}" if name in _LIMITS else ""
    return f"--{name.replace('_', '-')}{unit}"


def numbers(text: str) -> list[float]:
    try:
        values = [float(item) for item in text.split(",")]
    except ValueError:
        values = [math.nan]
    if any(map(math.isnan, values)):
        raise argparse.ArgumentTypeError(f"expected a number, or several with commas, got {text!r}")
    return values


def _decibels(name: str, to_linear: Callable[[Any], Any]) -> Callable[[str], np.ndarray]:
    def parse(text: str) -> np.ndarray:
        with np.errstate(over="ignore"):
            linear = to_linear(numbers(text))
        if not RANGES[name][0](linear).all():
            raise argparse.ArgumentTypeError(f"expected a finite level in decibels, got {text!r}")
        return linear

    return parse


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) > _MOST_SEED:
        raise argparse.ArgumentTypeError(
            f"expected a whole number from 0 to {_MOST_SEED}: {text!r}"
        )
    return int(text)


def _spelt(name: str, value: str | None) -> str:
    if value is None:
        return f"{flag(name)} {_LIMITS[name][0].upper()}"
    quoted = subprocess.list2cmdline([value]) if os.name == "nt" else shlex.quote(value)
    return f"{flag(name)} {quoted}"
