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


@functools.cache
def _compiler_options(optimise: bool) -> dict[str, Any] | None:
    options = {
        "xla_backend_optimization_level": int(optimise),
        "xla_cpu_use_fusion_emitters": False,
    }
    try:
        jax.jit(jnp.negative, compiler_options=options).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between versions.
        return None
    return options
