"""The projection as a JAX function."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuproj._base.arrays import densified
from gpuproj._base.extras import requiring
from gpuproj._call.frames import column_order, in_model_order
from gpuproj._call.terms import BOTH_NORMS
from gpuproj._model.bounds import Bounds
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline import Core

with requiring("jax"):
    import jax
    import jax.numpy as jnp

from gpuproj.jax._primitives import Layer, project

__all__ = ["projection"]


def projection(P: Polyhedron, *, wait: bool = True, **options: Any) -> Callable[..., Any]:
    """The function ``f(y, row_lower, row_upper, lower, upper, A, entries, ...)``.

    It works under ``jit``, ``vmap`` and ``shard_map``, in both modes of differentiation and to any
    order. `options` are the keywords of `gpuproj.Projector`, and the function's are those of its
    `project`. It returns x, or a tuple: x, then the multipliers, then the statuses, of those asked
    for by `return_multipliers` and `return_status`.

    With ``wait=False``, neither pass waits for a GPU, and XLA may record both in its graphs.
    """
    core = Layer(P, **options)
    core.waits = bool(wait)
    checked = jax.jit(functools.partial(_checked, core))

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
    ) -> Any:
        given = dict(zip(Bounds._fields, (row_lower, row_upper, lower, upper), strict=True))
        given |= {
            "y": y,
            "A": A,
            "entries": entries,
            "weights": weights,
            "metric": metric,
            "penalty": penalty,
            "warm_start": getattr(warm_start, "multipliers", warm_start),
        }
        given = in_model_order(given | {"Y": None}, core.parts)
        if column_order(y, core.parts):
            raise TypeError("y must be an array in the model's order: pass y[variables].to_numpy()")
        x, multipliers, status = checked(
            {name: jnp.asarray(densified(each)) for name, each in given.items() if each is not None}
        )
        others = [multipliers] * bool(return_multipliers) + [status] * bool(return_status)
        return (x, *others) if others else x

    return function


def _checked(core: Core, given: dict[str, jax.Array]) -> tuple[jax.Array, ...]:
    """Bad shapes are refused while tracing, where the error can still say why."""
    y, (m, n) = given["y"], core.polyhedron.shape
    if y.ndim == 0 or not (core.parts.fits_any_length or y.shape[-1] == n):
        raise ValueError(f"y must have shape (..., {n}), but its shape is {y.shape}")
    if "A" in given and "entries" in given:
        raise ValueError("A and entries both replace the matrix, so give only one of them")
    if "weights" in given and "metric" in given:
        raise ValueError(BOTH_NORMS)
    n, operands = y.shape[-1], dict[str, jax.Array]()
    endings: dict[str, tuple[int, ...]] = dict(
        zip(Bounds._fields, ((m,), (m,), (n,), (n,)), strict=True)
    )
    endings |= {
        "y": (n,),
        "A": (m, n),
        "entries": (len(core.parts.matrix.values),),
        "warm_start": (m,),
        "weights": (n,),
        "metric": (n, n),
        "penalty": (m,),
    }
    for name, each in given.items():
        if jnp.iscomplexobj(each):
            raise TypeError(f"{name} must hold real numbers, but its dtype is {each.dtype}")
        ending, may_be_scalar = endings[name], name in (*Bounds._fields, "weights", "penalty")
        if each.shape[-len(ending) :] not in (ending, *[(), (1,)] * may_be_scalar):
            raise ValueError(
                f"{name} must have shape (..., {', '.join(map(str, ending))}), but its shape is "
                f"{each.shape}"
            )
        try:
            np.broadcast_shapes(each.shape[: -len(ending)], y.shape[:-1])
        except ValueError:
            raise ValueError(
                f"{name} has shape {each.shape}, which does not broadcast against y's {y.shape}"
            ) from None
        is_floating = jnp.issubdtype(each.dtype, jnp.floating)
        operands[name] = jnp.atleast_1d(each).astype(
            jnp.promote_types(each.dtype, "float32") if is_floating else float
        )
    narrow = y.dtype.name if y.dtype.name in ("float16", "bfloat16") else ""
    x, multipliers, status, _ = project(core, narrow, operands)
    return x.astype(narrow or x.dtype), multipliers.astype(narrow or x.dtype), status
