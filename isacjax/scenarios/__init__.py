"""Ways to make channels."""

from isacjax.scenarios.paper import paper_problem, paper_steering

__all__ = ["paper_problem", "paper_steering"]
