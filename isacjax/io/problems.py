"""Read a problem from users' files."""

from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from isacjax.io.formats.variables import FileContentError, FilePath
from isacjax.io.link_search import ArgumentsNeededError, LinkReader
from isacjax.io.link_spelling import NO_DIRECT_PATH, Pick, parse_draw_axis, parse_pick
from isacjax.io.own_format import FUNCTION_KEYS, StoredFile
from isacjax.model.channels import Channels
from isacjax.model.functions import DesignFunction
from isacjax.model.problem import LIMITS, RANGES, Problem
from isacjax.numerics.validation import real, require, to_jax


def load_problem(
    path: FilePath | None = None,
    *,
    bs_irs: Any = None,
    bs_users: Any = None,
    irs_users: Any = None,
    irs_targets: Any = None,
    draw_axis: int | str | None = None,
    draws: int | str | Sequence[int] | None = None,
    power: Any = None,
    min_sinr: Any = None,
    max_leakage: Any = None,
    user_noise: Any = None,
    target_noise: Any = None,
    phase_bits: int | None = None,
    user_error: Any = None,
    objective: DesignFunction | EllipsisType | None = ...,
    constraints: DesignFunction | EllipsisType | None = ...,
) -> Problem:
    """Read a problem from .npz, .npy or MATLAB .mat files (v5 to v7.3).

    A file that holds the arguments of `Channels` and `Problem` under their own names needs no
    option, and its other variables are ignored. Arguments override the file. Nothing is guessed,
    and no limit has a default.

    A link that is stored in another way is spelt `FILE:VARIABLE,OPTION,OPTION`, as in
    `"H.mat:data.Hd,ctranspose,users=0-2"`. `FILE` defaults to `path`, and `VARIABLE` to the
    link's name or to the only variable of `FILE`. The options are `transpose`, `ctranspose`
    (conjugate transpose), `conj`, `users=`, `targets=`, `draw-axis=` and `draws=`. Indices count
    from 0, and a range includes both ends.

    Args:
        path: The file that holds whatever the arguments do not give.
        bs_irs: The spelling of the link that is (N, L) after its options, or the array itself.
        bs_users: Likewise (K, L), or `"zeros"` if there is no direct path.
        irs_users: Likewise (K, N).
        irs_targets: Likewise (T, N). One target may be a row or a column; neither is conjugated.
        draw_axis: The axis of the draws in every link that has three: `"first"`, `"last"`, 0, 1
            or 2. A link without that axis is the same in all draws.
        draws: Which draws to read, such as `3`, `"0-99"` or `range(100)`; all by default.
        power: In watts.
        min_sinr: A linear ratio, a scalar or (K,).
        max_leakage: A linear ratio, a scalar or (K,).
        user_noise: In watts, a scalar or (K,).
        target_noise: In watts, a scalar or (T,).
        phase_bits: As in `Problem`.
        user_error: As in `Problem`.
        objective: As in `Problem`. Files hold no functions, so a problem that was saved with one
            needs it again here, or `None` to go without.
        constraints: Likewise.

    Returns:
        One problem or, for several draws, a batch with a leading axis on every array, which is
        what `jax.vmap` takes.

    Raises:
        ValueError: If a file cannot be read, a limit is missing, or names or shapes do not fit.
            The message lists the variables and the options that would fit.
    """
    return read_problem(
        None if path is None else StoredFile(path),
        links={
            "bs_irs": bs_irs,
            "bs_users": bs_users,
            "irs_users": irs_users,
            "irs_targets": irs_targets,
        },
        arguments={
            "power": power,
            "min_sinr": min_sinr,
            "max_leakage": max_leakage,
            "user_noise": user_noise,
            "target_noise": target_noise,
            "user_error": user_error,
            "phase_bits": phase_bits,
            "objective": objective,
            "constraints": constraints,
        },
        draw_axis=draw_axis,
        draws=draws,
    )


def read_problem(
    file: StoredFile | None,
    links: Mapping[str, Any],
    arguments: Mapping[str, Any],
    draw_axis: Any = None,
    draws: Any = None,
) -> Problem:
    """`load_problem` for a file that is open already."""
    if file is None and all(link is None for link in links.values()):
        raise ValueError("there is nothing to load: give a path, or a file for each link")
    given = {name: value for name, value in arguments.items() if value is not None}
    given |= {name: _function(file, name, arguments[name]) for name in FUNCTION_KEYS}
    links = dict(links)
    if isinstance(links["bs_users"], str) and links["bs_users"] == NO_DIRECT_PATH:
        del links["bs_users"]
    stored_targets = file is not None and "irs_targets" in file
    if given["objective"] is not None and links["irs_targets"] is None and not stored_targets:
        del links["irs_targets"]
    if draw_axis is None and file is not None and file.batch_shape:
        draw_axis = "first"
    reader = LinkReader(
        file.path if file else None,
        file.variables if file else {},
        links,
        None if draw_axis is None else parse_draw_axis("draw_axis", draw_axis),
        None if draws is None else parse_pick("draws", draws),
    )
    names = [name for name in RANGES if name not in given]
    stored = {name: _stored_limit(file, name, reader) for name in names if file and name in file}
    _require_limits(file, {*given, *stored}, reader.sizes.get("T", 0))
    if file is not None and "phase_bits" not in given:
        given["phase_bits"] = file.whole_number("phase_bits")
    return _assemble(_checked_links(reader), stored, given, reader.sizes.get("draws"))


def _function(file: StoredFile | None, name: str, function: Any) -> DesignFunction | None:
    if function is not ...:
        return function
    if file is not None and file.whole_number(FUNCTION_KEYS[name]):
        raise FileContentError(
            f"{file.path} was saved from a problem with its own {name} function, which no file "
            f"can hold. In Python, pass it again as {name}=..., or {name}=None to go without; "
            "load_design needs neither"
        )
    return None


def _require_limits(file: StoredFile | None, present: set[str], targets: int) -> None:
    needless = () if targets else ("max_leakage", "target_noise")
    if missing := [name for name in LIMITS if name not in (*present, *needless)]:
        where = f"{file.path} has no {', '.join(missing)}" if file else "there is no main file"
        raise ArgumentsNeededError(
            f"{where}, and limits have no defaults. Give:", dict.fromkeys(missing)
        )


def _stored_limit(file: StoredFile, name: str, reader: LinkReader) -> np.ndarray:
    """The file's value for the users, targets and draws that are picked."""
    label = f"{name} of {file.path}"
    value = real(label, file.array(name, 0 if name == "power" else 1))
    require(label, value, *RANGES[name])
    sources, elements = reader.sources, reader.sizes["N"]
    if file.batch_shape:
        picks = {(s.draws, s.stored_shape(elements)[0]) for s in sources.values() if s.draw_axis}
        if (value == value[:1]).all():
            value = value[0]
        elif pick := _common_pick(label, picks, len(value)):
            value = value[pick.largest if pick.is_single else pick.indices()]
    if name == "power":
        return value
    owners = ("irs_targets",) if name == "target_noise" else ("bs_users", "irs_users")
    picks = {(s.link.rows, s.stored_shape(elements)[1]) for n, s in sources.items() if n in owners}
    if all(length != value.shape[-1] for _, length in picks):
        # One value for all, or one for each row that is picked. `Problem` refuses the rest.
        return value
    if (value == value[..., :1]).all():
        return value[..., :1]
    pick = _common_pick(label, picks, value.shape[-1])
    return value[..., pick.indices()] if pick else value


def _common_pick(label: str, picks: set[tuple[Pick | None, int]], length: int) -> Pick | None:
    """What the links all pick from an axis of this length, which a limit must follow."""
    if len(picks) != 1 or (only := picks.pop())[1] != length:
        raise ValueError(
            f"{label} has {length} different values, and it is unclear which of them belong to "
            "what the links pick: give it as an argument"
        )
    return only[0]


def _checked_links(reader: LinkReader) -> dict[str, np.ndarray]:
    links = reader.read()
    for name, source in reader.sources.items():
        label = f"{name} ({source.variable.name} of {source.variable.file})"
        require(label, links[name], np.isfinite, "finite (no NaN or infinity)")
    return links


def _assemble(
    links: Mapping[str, np.ndarray],
    stored: Mapping[str, np.ndarray],
    given: Mapping[str, Any],
    draws: int | None,
) -> Problem:
    """The constructors refuse a batch, so they check its first draw and the rest is put in."""
    axes = {**dict.fromkeys(links, 2), **dict.fromkeys(stored, 1), "power": 0}
    arrays: dict[str, Any] = {**links, **stored}
    varying = {name: array for name, array in arrays.items() if array.ndim > axes[name]}
    first = {name: array[0] if name in varying else array for name, array in arrays.items()}
    channels = Channels(**{name: first.pop(name) for name in links})
    problem = Problem(channels, **first, **given)
    if draws is None:
        return problem

    def leaves(batch: Problem) -> list[Any]:
        return [getattr(batch.channels if name in links else batch, name) for name in varying]

    batch = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (draws, *np.shape(leaf))), problem)
    stacks = [
        to_jax(name, np.broadcast_to(array, leaf.shape), complex if name in links else float)
        for (name, array), leaf in zip(varying.items(), leaves(batch), strict=True)
    ]
    return jax.device_put(eqx.tree_at(leaves, batch, stacks))
