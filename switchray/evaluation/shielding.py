"""Keeping values that are not used out of a reverse-mode gradient."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from switchray.evaluation.scope import Scope


def shielded(scope: Scope, used: Array) -> Scope:
    """The same values, through which no gradient flows back unless they are `used`.

    Masking a result is not enough in reverse mode, where 0 times an infinite slope is NaN.
    """

    def shield(value: Any) -> Any:
        if isinstance(value, int | float):
            return value
        return jnp.where(used, value, lax.stop_gradient(value))

    return scope.with_values({key: shield(value) for key, value in scope.values.items()})
