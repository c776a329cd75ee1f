"""The projection as a JAX function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuproj._base.extras import requiring
from gpuproj._call.result import with_warning
from gpuproj._model.bounds import Bounds
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline import Core, Sides

with requiring("jax"):
    import jax
    import jax.numpy as jnp

__all__ = ["projection"]

_spec: Any = jax.ShapeDtypeStruct


def projection(P: Polyhedron, **options: Any) -> Callable[..., jax.Array]:
    """The function ``f(y, row_lower=None, row_upper=None, lower=None, upper=None)``.

    It works under ``jit`` and ``vmap``, in both modes of differentiation, for y and for the
    bounds. `options` are the keywords of `gpuproj.Projector`. Data passes through the host.
    """
    core = Core(P, **options)
    m = P.shape[0]

    def on_host(function: Callable[..., Any], outputs: Any, *inputs: Any) -> Any:
        def call(*arrays: Any) -> Any:
            return function(*jax.tree.map(np.asarray, arrays))

        return jax.pure_callback(call, outputs, *inputs, vmap_method="broadcast_all")

    def project_on_host(y: Any, bounds: dict[str, Any]) -> tuple[Any, Sides]:
        result = with_warning(core.project(y, bounds=tuple(map(bounds.get, Bounds._fields))))
        return result.x.astype(y.dtype), core.sides_of(result)

    def solve_on_host(sides: Sides, right: Any) -> Any:
        n, flat = sides.columns.shape[-1], right.reshape(-1, right.shape[-1]).astype(float)
        sides = Sides(*(side.reshape(len(flat), side.shape[-1]) for side in sides))
        system = core.face_system((n,))
        return (
            np.hstack(system.solve(sides, *np.hsplit(flat, [n, n + m])))
            .reshape(right.shape)
            .astype(right.dtype)
        )

    @jax.custom_jvp
    def project(y: jax.Array, bounds: dict[str, jax.Array]) -> Any:
        sides = Sides(*(_spec((*y.shape[:-1], k), np.int8) for k in (m, y.shape[-1])))
        return on_host(project_on_host, (_spec(y.shape, y.dtype), sides), y, bounds)

    @project.defjvp
    def differentiate(primals: Any, tangents: Any) -> Any:
        (x, sides), (y_move, moves) = project(*primals), tangents

        def held_move(side: Any, lower: str, upper: str) -> jax.Array:
            still = jnp.zeros(side.shape, x.dtype)
            return jnp.where(side > 0, moves.get(lower, still), moves.get(upper, still))

        def solve(_: Any, right: jax.Array) -> Any:
            return on_host(solve_on_host, _spec(right.shape, right.dtype), sides, right)

        weights = core.face_system(x.shape).weights.astype(x.dtype)
        held = (
            held_move(sides.rows, *Bounds._fields[:2]),
            held_move(sides.columns, *Bounds._fields[2:]),
        )
        right = jnp.concatenate([weights * y_move, *held], axis=-1)
        # This tells JAX that `solve` is linear and symmetric. It would use the operator only to
        # differentiate the system itself, which is constant on a face.
        move = jax.lax.custom_linear_solve(lambda vector: vector, right, solve, symmetric=True)[
            ..., : x.shape[-1]
        ]
        return (x, sides), (
            move,
            Sides(*(np.zeros(side.shape, jax.dtypes.float0) for side in sides)),
        )

    def function(
        y: Any, row_lower: Any = None, row_upper: Any = None, lower: Any = None, upper: Any = None
    ) -> jax.Array:
        y = jnp.asarray(y)
        if jnp.iscomplexobj(y):
            raise TypeError(f"y must hold real numbers, but its dtype is {y.dtype}")
        y = y if jnp.issubdtype(y.dtype, jnp.floating) else y.astype(float)
        if y.ndim == 0 or not (parts_of(P).fits_any_length or y.shape[-1] == P.shape[1]):
            raise ValueError(f"y must have shape (..., {P.shape[1]}), but its shape is {y.shape}")
        given = zip(
            Bounds._fields,
            (row_lower, row_upper, lower, upper),
            (m, m, *y.shape[-1:] * 2),
            strict=True,
        )
        bounds = {
            name: jnp.broadcast_to(jnp.asarray(side, y.dtype), (*y.shape[:-1], width))
            for name, side, width in given
            if side is not None
        }
        return project(y, bounds)[0]

    return function
