"""The function that users call, which checks its arguments and binds the primitive."""

import functools
from collections.abc import Callable
from typing import Any

from gpuproj._base.arrays import densified
from gpuproj._base.extras import requiring
from gpuproj._base.public import public
from gpuproj._call.arguments import ARGUMENTS, by_name, joint_leading_shape, require_compatible
from gpuproj._call.frames import column_order, in_model_order
from gpuproj._model.low_rank import require_shapes
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline import Core, is_inward

with requiring("jax"):
    import jax
    import jax.numpy as jnp

from gpuproj.jax._inward import inward_project
from gpuproj.jax._primitives import Layer, project


@public("gpuproj.jax")
def projection(
    P: Polyhedron, *, wait: bool = True, backward: str = "exact", **options: Any
) -> Callable[..., Any]:
    """Return the projection onto P as ``f(y, row_lower, row_upper, lower, upper, A, ...)``.

    It works under ``jit``, ``vmap`` and ``shard_map``, in both modes of differentiation and to any
    order. `options` are the keywords of `gpuproj.Projector`, and the function's are those of its
    `project`. It returns x, or a tuple: x, then the multipliers, then the statuses, of those asked
    for by `return_multipliers` and `return_status`.

    With ``backward="inward"``, the gradient for y lets x leave a limit: see docs/training.md.
    With ``wait=False``, neither pass waits for a GPU, and XLA may record both in its graphs.
    """
    core = Layer(P, **options)
    core.waits = bool(wait)
    checked = jax.jit(
        functools.partial(_checked, core, inward_project if is_inward(backward) else project)
    )

    def function(
        y: Any,
        row_lower: Any = None,
        row_upper: Any = None,
        lower: Any = None,
        upper: Any = None,
        A: Any = None,
        entries: Any = None,
        warm_start: Any = None,
        return_status: bool = False,
        weights: Any = None,
        metric: Any = None,
        penalty: Any = None,
        return_multipliers: bool = False,
        cost: Any = None,
    ) -> Any:
        overrides = row_lower, row_upper, lower, upper, A, entries, weights, metric, penalty, cost
        given = by_name(None, overrides, getattr(warm_start, "multipliers", warm_start))
        given = in_model_order(given, core.parts) | {"y": y}
        if column_order(y, core.parts):
            raise TypeError("y must be an array in the model's order: pass y[variables].to_numpy()")
        x, multipliers, status = checked(
            {name: jnp.asarray(densified(each)) for name, each in given.items() if each is not None}
        )
        others = [multipliers] * bool(return_multipliers) + [status] * bool(return_status)
        return (x, *others) if others else x

    return function


def _checked(
    core: Core, bind: Callable[..., Any], given: dict[str, jax.Array]
) -> tuple[jax.Array, ...]:
    """Refuse bad shapes while tracing, where the error can still say why."""
    y, (m, n) = given["y"], core.polyhedron.shape
    if y.ndim == 0 or not (core.parts.fits_any_length or y.shape[-1] == n):
        raise ValueError(f"y must have shape (..., {n}), but its shape is {y.shape}")
    require_compatible(given)
    sizes, operands = (m, y.shape[-1], len(core.parts.matrix.values)), dict[str, jax.Array]()
    for name, each in given.items():
        if jnp.iscomplexobj(each):
            raise TypeError(f"{name} must hold real numbers, but its dtype is {each.dtype}")
        if name == "factor":
            require_shapes(given["weights"].shape, each.shape, y.shape[-1])
        elif name != "y":
            joint_leading_shape(
                name, each.shape, ARGUMENTS[name].ending(*sizes), y.shape[:-1], may_add=True
            )
        is_floating = jnp.issubdtype(each.dtype, jnp.floating)
        operands[name] = jnp.atleast_1d(each).astype(
            jnp.promote_types(each.dtype, "float32") if is_floating else float
        )
    narrow = y.dtype.name if y.dtype.name in ("float16", "bfloat16") else ""
    x, multipliers, status, _ = bind(core, narrow, operands)
    return x.astype(narrow or x.dtype), multipliers.astype(narrow or x.dtype), status
