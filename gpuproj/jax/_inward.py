"""The projection whose gradient for y is the inward one. All its other gradients are exact."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from gpuproj._pipeline import Core
from gpuproj.jax._primitives import Operands, inward, project


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def inward_project(core: Core, narrow: str, operands: Operands) -> Any:
    return tuple(project(core, narrow, operands))


def _forward(core: Core, narrow: str, operands: Operands) -> Any:
    values = {name: each.value for name, each in operands.items()}

    def moved(changing: Operands) -> Any:
        x, multipliers, *others = project(core, narrow, values | dict(changing))
        return (x, multipliers), others

    changing = {name: values[name] for name, each in operands.items() if each.perturbed}
    (x, multipliers), exact, (status, sides) = jax.vjp(moved, changing, has_aux=True)
    return (x, multipliers, status, sides), (exact, values, x, sides)


def _backward(core: Core, narrow: str, kept: Any, cotangents: Any) -> Any:
    exact, values, x, sides = kept
    by_x, by_multipliers = (
        jnp.zeros(each.shape, each.dtype) if isinstance(each, SymbolicZero) else each
        for each in cotangents[:2]
    )
    (found,) = exact((by_x, by_multipliers))  # XLA drops this solve where only y needs a gradient
    if "y" in found:
        own = {
            name: each for name, each in values.items() if name not in ("y", "cost", "warm_start")
        }
        by_y = _summed_to(inward(core, {"x": x, "sides": sides, "force": by_x, **own}), found["y"])
        if not isinstance(cotangents[1], SymbolicZero):
            by_y += exact((jnp.zeros_like(by_x), by_multipliers))[0]["y"]
        found["y"] = by_y
    return ({name: found.get(name) for name in values},)


def _summed_to(gradient: Any, like: Any) -> Any:
    """Undo the broadcasting of y against the other arguments."""
    shape = (1,) * (gradient.ndim - like.ndim) + like.shape
    axes = tuple(np.flatnonzero(np.not_equal(shape, gradient.shape)).tolist())
    return gradient.sum(axes).reshape(like.shape)


inward_project.defvjp(_forward, _backward, symbolic_zeros=True)
