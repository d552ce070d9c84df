"""What `check_surrogate` returns."""

import html
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Check(NamedTuple):
    """One check's result.

    Attributes:
        ok: Whether it passed.
        figure: What it measured; see `SurrogateReport.checks`.
        detail: The finding in words.
    """

    ok: bool
    figure: float
    detail: str


class SurrogateReport(eqx.Module):
    """The verdict on a surrogate. It prints as a table, and is true if every check passed.

    Attributes:
        kind: `"minorant"` or `"majorant"`.
        checks: The results by name. The figure of `"finite"` is the share of points with a NaN;
            of `"value"` and `"gradient"`, the relative mismatch; of `"order"`, p in gap ∝ stepᵖ;
            of `"bound"`, the largest relative violation; of `"curvature"`, the Hessian's
            extreme eigenvalue of the wrong sign over its norm, or a chord's relative depth.
        counter_example: A pytree like the point, of double-precision NumPy arrays, where the
            bound fails; failing that, where a value is NaN or the curvature is wrong; else `None`.
        worst_leaf: The leaf with the worst gradient mismatch, such as `"point['beam']"`.
        worst_index: The index of that mismatch in the leaf.
        resolution: The error at the point that rounding could hide, over the function's size.
    """

    kind: str = eqx.field(static=True)
    _checks: tuple[tuple[str, Check], ...] = eqx.field(static=True)
    counter_example: PyTree | None
    worst_leaf: str = eqx.field(static=True)
    worst_index: tuple[int, ...] = eqx.field(static=True)
    resolution: float
    _line: Float[np.ndarray, "3 samples"]

    @property
    def checks(self) -> dict[str, Check]:
        return dict(self._checks)

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the checks that failed."""
        return tuple(name for name, check in self._checks if not check.ok)

    @property
    def ok(self) -> bool:
        """Whether every check passed. That is evidence, not proof."""
        return not self.failed

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw both functions along a line from the point, to the counter-example if any."""
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(layout="constrained")[1]
        position, function, surrogate = self._line
        ax.plot(position, function, label="function")
        ax.plot(position, surrogate, "--", label=f"surrogate ({self.kind})")
        ax.plot(0, function[np.abs(position).argmin()], "ko", label="point")
        if self.counter_example is not None and position[-1] > 1:
            ax.axvline(1, color="tab:red", linestyle=":", label="counter-example")
        ax.set(xlabel="position along the line", ylabel="value", title=self._headline())
        ax.legend()
        return ax

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        table = [f"  {a:<9}  {b:<6}  {c:>8}  {d}" for a, b, c, d in self._cells()]
        return "\n".join([self._headline(), *table, *self._caveat()])

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>"
            + "".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in cells)
            + "</tr>"
            for cells in self._cells()
        )
        caveat = "".join(f"<p>{line}</p>" for line in self._caveat())
        return f"<p><b>{self._headline()}</b></p><table>{rows}</table>{caveat}"

    def _headline(self) -> str:
        verdict = "passed" if self.ok else f"FAILED {', '.join(self.failed)}"
        return f"{self.kind}: {verdict}"

    def _cells(self) -> list[tuple[str, str, str, str]]:
        return [
            (name, "ok" if check.ok else "FAILED", f"{check.figure:.3g}", check.detail)
            for name, check in self._checks
        ]

    def _caveat(self) -> list[str]:
        if not self.resolution > 1e-2:
            return []
        return [
            f"Rounding could hide an error of {self.resolution:.2g} times the function's size: "
            "check again in units where the terms are alike."
        ]
