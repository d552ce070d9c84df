"""Problems, designs and solutions in NumPy and MATLAB files."""

from isacjax.io.problems import load_problem
from isacjax.io.saving import save
from isacjax.io.solutions import load_design, load_solution

__all__ = ["load_design", "load_problem", "load_solution", "save"]
