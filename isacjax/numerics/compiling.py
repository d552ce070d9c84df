"""jit with XLA options that compile small programs several times as fast."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def quick_jit(function: Callable[..., Any], optimise: bool = False, **options: Any) -> Any:
    """`jax.jit` for a call that is not inside another transformation.

    Without `optimise`, it compiles faster still, and runs slower.
    """
    optimise = optimise and not jax.config.values.get("jax_disable_most_optimizations")
    return jax.jit(function, compiler_options=_compiler_options(optimise), **options)


def _compiler_options(optimise: bool) -> dict[str, Any]:
    wanted = {
        "xla_backend_optimization_level": int(optimise),
        "xla_cpu_use_fusion_emitters": False,
    }
    return {name: value for name, value in wanted.items() if _is_accepted(name, value)}


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    """XLA's options come and go between versions, and one that it rejects fails the whole call."""
    try:
        jax.jit(jnp.negative, compiler_options={name: value}).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
