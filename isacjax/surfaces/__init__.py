"""Kinds of surface, for `Problem(surface=...)`."""

from isacjax.model.surface import Passive, Surface
from isacjax.surfaces.absent import Absent
from isacjax.surfaces.active import Active
from isacjax.surfaces.beyond_diagonal import BeyondDiagonal
from isacjax.surfaces.lossy import Lossy
from isacjax.surfaces.star import Star

__all__ = ["Active", "BeyondDiagonal", "Lossy", "Passive", "Star", "Surface"]

# For files, the command line and sweeps. A kind's fields are its constructor's keywords.
SURFACES: dict[str, type[Surface]] = {
    "passive": Passive,
    "lossy": Lossy,
    "active": Active,
    "star": Star,
    "beyond-diagonal": BeyondDiagonal,
    "absent": Absent,
}
