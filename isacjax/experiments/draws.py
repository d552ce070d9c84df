"""The problem of one draw: from the paper's scenario, a scene, files or the user's function."""

import inspect
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from isacjax.experiments.values import nested
from isacjax.model.problem import Problem, check_problem
from isacjax.settings import table
from isacjax.settings.scene import scene_draw

Scenario = Callable[..., Problem]


def draw_key(seed: int, draw: int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), draw)


def problem_of(
    values: Mapping[str, Any], source: Problem | Scenario | None, key: PRNGKeyArray
) -> Problem:
    """`source` is a draw as read from files, a function, or None if the values say it all."""
    values = nested(values)
    if isinstance(source, Problem):
        return jax.device_put(source).replace(**table.problem_arguments(values))
    if source is not None:
        return _from_function(source, values, key)
    if "scene" in values:
        return scene_draw(key, values.pop("scene"), values)
    return table.paper_draw(key, values)


def taken_by(scenario: Scenario, keys: Iterable[str]) -> set[str]:
    """Those of these keys that the function has a parameter for."""
    try:
        _, *parameters = inspect.signature(scenario).parameters.values()
    except ValueError:
        raise ValueError(
            "scenario must be a function of (key, **values), a JAX key first"
        ) from None
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return set(keys)
    return set(keys) & {parameter.name for parameter in parameters}


def _from_function(scenario: Scenario, values: dict[str, Any], key: PRNGKeyArray) -> Problem:
    taken = {name: values.pop(name) for name in taken_by(scenario, values)}
    try:
        inspect.signature(scenario).bind(key, **taken)
    except TypeError as error:
        raise ValueError(f"the config's keys do not fit the scenario: {error}") from None
    problem = scenario(key, **taken)
    if not isinstance(problem, Problem):
        raise ValueError(f"scenario must return an isacjax.Problem, got {reprlib.repr(problem)}")
    check_problem(problem)
    changes = table.problem_arguments(values)
    if "constraints" in changes:
        changes["constraints"] = [problem.constraints, *changes["constraints"]]
    return problem.replace(**changes) if changes else problem
