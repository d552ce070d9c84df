"""The table of links and their axes, and the checks of shapes that follow from it."""

from collections.abc import Mapping

# Each link's axes, for users with one antenna and one subcarrier.
LINKS = {
    "bs_irs": "NL",
    "bs_users": "KL",
    "irs_users": "KN",
    "irs_targets": "TN",
    "bs_targets": "TL",
    "bs_eavesdroppers": "EL",
    "irs_eavesdroppers": "EN",
    "cascaded_users": "KNL",
    "cascaded_targets": "TNL",
    "cascaded_eavesdroppers": "ENL",
}
RECEIVERS = {"users": "K", "targets": "T", "eavesdroppers": "E"}
AXIS_NAMES = {
    "N": "elements",
    "L": "antennas",
    "K": "users",
    "T": "targets",
    "E": "eavesdroppers",
    "A": "user_antennas",
    "F": "subcarriers",
}
SIZE_LIMITS = {"N": 2**20, "L": 256, "K": 256, "T": 4096, "E": 4096, "A": 64, "F": 4096}
# The complex entries of all cascaded channels, which some solvers hold: 2 GiB at this limit.
MAX_CASCADE_ENTRIES = 2**27
# Those of the beams, or of what all receivers hear of them. Solvers hold some dozens of copies.
MAX_BEAM_ENTRIES = 2_500_000

Shapes = Mapping[str, tuple[int, ...]]


def link_axes(name: str, user_antennas: int | None = None, subcarriers: int | None = None) -> str:
    """A link's axes with the declared ones, as in "FKAL"."""
    axes = LINKS[name].replace("K", "KA") if user_antennas else LINKS[name]
    return "F" + axes if subcarriers else axes


def check_link_shapes(
    shapes: Shapes, user_antennas: int | None = None, subcarriers: int | None = None
) -> dict[str, int]:
    """The size of each axis, if the shapes are those of one set of channels within the limits."""
    axes = {name: link_axes(name, user_antennas, subcarriers) for name in shapes}
    for name, shape in shapes.items():
        _check_rank(name, shape, axes[name])
    _check_paths(shapes)
    declared = {axis: n for axis, n in (("A", user_antennas), ("F", subcarriers)) if n}
    for axis, size in declared.items():
        for name, shape in shapes.items():
            if axis in axes[name] and shape[axes[name].index(axis)] != size:
                raise ValueError(
                    f"{name} has shape {shape}, expected {_spelt(axes[name])} with "
                    f"{axis} = {AXIS_NAMES[axis]} = {size}"
                )
    sizes = _agreed_sizes(shapes, axes)
    if sizes is None:
        raise ValueError(_explain_disagreement(shapes, axes))
    check_sizes(sizes)
    return sizes


def check_sizes(sizes: Mapping[str, int]) -> None:
    """Raise if an axis, or a product of them, is past its limit."""
    for axis, size in sizes.items():
        if size > SIZE_LIMITS[axis]:
            raise ValueError(
                f"{AXIS_NAMES[axis]} ({axis}) is {size:,}, "
                f"past the size limit of {SIZE_LIMITS[axis]:,}"
            )
    carriers, antennas, streams = sizes.get("F", 1), sizes["L"], sizes["K"] * sizes.get("A", 1)
    rows = streams + sizes.get("T", 0) + sizes.get("E", 0)
    for factors, entries, limit in (
        (
            "receivers × antennas × elements",
            rows * antennas * sizes.get("N", 0),
            MAX_CASCADE_ENTRIES,
        ),
        (
            "(receivers + antennas) × beams",
            (rows + antennas) * (streams + antennas),
            MAX_BEAM_ENTRIES,
        ),
    ):
        if carriers * entries > limit:
            raise ValueError(
                f"{'subcarriers × ' * (carriers > 1)}{factors} is {carriers * entries:,}, "
                f"past the size limit of {limit:,}"
            )


def _check_rank(name: str, shape: tuple[int, ...], axes: str) -> None:
    if len(shape) == len(axes) and all(n or a in "TE" for a, n in zip(axes, shape, strict=True)):
        return
    hint = (
        "; declare real axes with user_antennas= or subcarriers=, and for a batch of draws, "
        "use jax.vmap"
    )
    raise ValueError(
        f"{name} must be {'a matrix' if len(axes) == 2 else 'an array'} of shape {_spelt(axes)}, "
        f"got {shape}{hint * (len(shape) > len(axes))}"
    )


def _check_paths(names: Shapes) -> None:
    if not any("K" in LINKS[name] for name in names):
        raise ValueError("there is no link to users: give bs_users, irs_users or cascaded_users")
    for who in RECEIVERS:
        if f"irs_{who}" in names and f"cascaded_{who}" in names:
            raise ValueError(
                f"irs_{who} and cascaded_{who} both give the path through the surface to the "
                f"{who}: give one of them"
            )
        if f"irs_{who}" in names and "bs_irs" not in names:
            raise ValueError(
                f"irs_{who} is given without bs_irs, so nothing reaches the surface: give bs_irs "
                f"too, or their product as cascaded_{who}"
            )


def _spelt(axes: str) -> str:
    return f"({', '.join(axes)})"


def _agreed_sizes(shapes: Shapes, axes: Mapping[str, str]) -> dict[str, int] | None:
    sizes: dict[str, int] = {}
    for name, shape in shapes.items():
        for axis, size in zip(axes[name], shape, strict=True):
            if sizes.setdefault(axis, size) != size:
                return None
    return sizes


def _explain_disagreement(shapes: Shapes, axes: Mapping[str, str]) -> str:
    transposed = {name: (*shape[:-2], shape[-1], shape[-2]) for name, shape in shapes.items()}
    for name, shape in shapes.items():
        if _agreed_sizes({**shapes, name: transposed[name]}, axes):
            return (
                f"{name} has shape {shape}, expected {_spelt(axes[name])} = {transposed[name]}: "
                "it looks transposed"
            )
    listing = ", ".join(f"{name} {shape} as {_spelt(axes[name])}" for name, shape in shapes.items())
    if _agreed_sizes(transposed, axes):
        return f"the channels' shapes disagree, and all look transposed: got {listing}"
    return (
        f"the channels' shapes disagree: got {listing}; expected the same size for each letter "
        "throughout"
    )
