"""The primitives, with their shapes, batching and derivatives.

Operands go by name. Each has as many leading axes as the first, which alone has them in full, and
which lends the results its sharding. Derivatives are made of the primitives, so every order works.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from gpuproj._call.arguments import ARGUMENTS, FACE_DATA, by_place
from gpuproj._call.result import with_warning
from gpuproj._pipeline import (
    FORCES,
    LAYER_OUTPUTS,
    LOST,
    MOVES,
    NOT_LINEAR,
    CallMode,
    Core,
    RequestedOutputs,
    inward_gradient,
    project_for_layer,
    rules,
    solve_faces,
)
from gpuproj.jax import _callbacks
from gpuproj.jax._callbacks import Task

SQUARES = [name for name, each in ARGUMENTS.items() if len(each.axes) == 2]
Operands = Mapping[str, Any]

_project, _solve = Primitive("gpuproj_project"), Primitive("gpuproj_solve_faces")
_inward = Primitive("gpuproj_inward")


class Layer(Core):
    """A projector, with the way that its calls behave on a GPU."""

    waits = True


# JAX's caches would otherwise keep every primitive's parameters alive. It has no public way to
# exempt a class, and without this one a dropped layer only lasts until `jax.clear_caches()`.
with contextlib.suppress(ImportError, AttributeError):
    importlib.import_module("jax._src.util").weakref_cache_key_types.add(Layer)


def project(core: Core, narrow: str, operands: Operands) -> Any:
    """Bind the projection, and return x, the multipliers, the statuses and the sides."""
    operands = _aligned("y", operands)
    return _project.bind(*operands.values(), core=core, names=tuple(operands), narrow=narrow)


def solve(core: Core, wanted: Sequence[str], operands: Operands) -> dict[str, Any]:
    """Bind `solve_faces`, and return its results by name. Operands that are None are left out."""
    operands = _aligned(
        "sides", {name: each for name, each in operands.items() if each is not None}
    )
    moves = [name for name in MOVES if name in operands]
    dtype, is_found = (
        jnp.result_type(*map(operands.get, moves)),
        operands["sides"][..., -1:] != LOST,
    )
    # A cotangent has the type of a result, so each move must have that too.
    operands |= {name: jnp.where(is_found, operands[name], 0).astype(dtype) for name in moves}
    # The next derivative for the data would need the move and the rows' forces.
    extra = ("move", "row_force") if operands.keys() & FACE_DATA else ()
    wanted = tuple(name for name in FORCES if name in (*wanted, *extra))
    found = _solve.bind(*operands.values(), core=core, names=tuple(operands), wanted=wanted)
    return dict(zip(wanted, found, strict=True))


def inward(core: Core, operands: Operands) -> Any:
    """Bind the inward gradient, for "x", "sides", the "force" and a call's own arrays."""
    operands = _aligned("x", operands)
    return _inward.bind(*operands.values(), core=core, names=tuple(operands))[0]


def _aligned(first: str, operands: Operands) -> dict[str, Any]:
    ranks = {name: each.ndim - 1 - (name in SQUARES) for name, each in operands.items()}
    aligned = {
        name: jnp.expand_dims(each, range(max(ranks.values()) - ranks[name]))
        for name, each in operands.items()
    }
    leader = aligned.pop(first)
    for name, each in aligned.items():
        # This does nothing but broadcast the leader's shape, its sharding and how it varies.
        column = jnp.any(jnp.zeros_like(each, bool), axis=(-2, -1) if name in SQUARES else -1)[
            ..., None
        ]
        leader = jnp.where(column, jnp.zeros_like(leader), leader)
    return {first: leader} | aligned


def _like(leader: Any, dtype: Any, *width: int) -> Any:
    """Make the abstract type of a result. Only the leading axes can be sharded."""
    sharding = leader.sharding
    spec = jax.sharding.PartitionSpec(*tuple(sharding.spec)[: leader.ndim - 1])
    shape = *leader.shape[:-1], *width
    return leader.update(
        shape=shape, dtype=np.dtype(dtype), weak_type=False, sharding=sharding.update(spec=spec)
    )


def _project_types(y: Any, *_: Any, core: Core, **__: Any) -> list[Any]:
    m, n = core.polyhedron.shape[0], y.shape[-1]
    return [_like(y, y.dtype, n), _like(y, y.dtype, m), _like(y, np.int8), _like(y, np.int8, m + n)]


def _solve_types(
    *operands: Any, core: Core, names: Sequence[str], wanted: Sequence[str]
) -> list[Any]:
    sides, m = operands[0], core.polyhedron.shape[0]
    dtype = next(each.dtype for name, each in zip(names, operands, strict=True) if name in MOVES)
    return [
        _like(sides, dtype, m if name == "row_force" else sides.shape[-1] - m) for name in wanted
    ]


def _projecting(*, core: Layer, names: Sequence[str], narrow: str) -> Task:
    requested = RequestedOutputs(True, True, True, narrow)

    def run(mode: CallMode, *operands: Any) -> Sequence[Any]:
        given = dict(zip(names, operands, strict=True))
        y, own, start = by_place(given | {"Y": given["y"]})
        # On the host the callback copies x itself.
        wishes = requested._replace(x=mode.buffers is not None)
        result, handed = project_for_layer(core, y, start, own, wishes, mode)
        with_warning(result)
        return handed

    return Task(core, core.waits, run, ["Y", *names[1:]], LAYER_OUTPUTS, requested)


def _solving(*, core: Layer, names: Sequence[str], wanted: Sequence[str]) -> Task:
    asked = [name in wanted for name in FORCES]

    def run(mode: CallMode, *operands: Any) -> Sequence[Any]:
        given = dict(zip(names, operands, strict=True))
        own = {name: given[name] for name in FACE_DATA if name in given}
        found = solve_faces(core, given["sides"], list(map(given.get, MOVES)), own, asked, mode)
        return [each for each in found if each is not None]

    return Task(core, core.waits, run, names, wanted, asked)


def _going_inward(*, core: Layer, names: Sequence[str]) -> Task:
    def run(mode: CallMode, *operands: Any) -> Sequence[Any]:
        own = dict(zip(names, operands, strict=True))
        x, sides, force = map(own.pop, ("x", "sides", "force"))
        return [inward_gradient(core, x, sides, force, own, mode)]

    return Task(core, core.waits, run, names, ["gradient"], None)


def _batch_inward(operands: Any, axes: Any, *, core: Core, names: Any) -> Any:
    return [inward(core, _mapped(operands, axes, names))], [0]


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(NOT_LINEAR)


def _mapped(operands: Sequence[Any], axes: Sequence[int | None], names: Sequence[str]) -> Operands:
    return {
        name: each[None] if axis is None else jnp.moveaxis(each, axis, 0)
        for name, each, axis in zip(names, operands, axes, strict=True)
    }


def _batch_project(operands: Any, axes: Any, *, core: Core, names: Any, narrow: str) -> Any:
    return project(core, narrow, _mapped(operands, axes, names)), [0] * 4


def _batch_solve(operands: Any, axes: Any, *, core: Core, names: Any, wanted: Any) -> Any:
    return list(solve(core, wanted, _mapped(operands, axes, names)).values()), [0] * len(wanted)


class _JaxFace(rules.Face):
    """The rules' arithmetic in JAX, for a primitive with those operands."""

    def __init__(self, core: Core, operands: Operands, sides: Any) -> None:
        super().__init__(_named(operands), sides, core.parts.matrix.m)
        self._core, self._data = core, {name: operands.get(name) for name in FACE_DATA}

    def solve(self, wanted: int, *moves: Any) -> Sequence[Any]:
        names = [name for k, name in enumerate(FORCES) if wanted >> k & 1]
        operands = {"sides": self.sides, **dict(zip(MOVES, moves, strict=True)), **self._data}
        return list(map(solve(self._core, names, operands).get, FORCES))

    def where(self, condition: Any, yes: Any, no: Any) -> Any:
        return jnp.where(condition, yes, no)

    def products(self, matrix: Any, by_row: Any, by_column: Any) -> tuple[Any, Any]:
        pattern = self._core.parts.matrix
        if by_column is None:
            by_column = jnp.zeros_like(self.column_sides, by_row.dtype)
        if matrix is None and self.call.matrix is None:
            matrix = jnp.asarray(pattern.values, by_row.dtype)
        elif matrix is None:
            matrix = jnp.nan_to_num(self.call.matrix, posinf=0, neginf=0)
        if self._data["A"] is not None:
            return (matrix * by_row[..., None]).sum(-2), (matrix * by_column[..., None, :]).sum(-1)

        def summed(vector: Any, sources: Any, like: Any, places: Any) -> Any:
            terms = matrix * jnp.take(vector, sources, axis=-1)
            return jnp.zeros_like(like, terms.dtype).at[..., places].add(terms)

        pull = summed(by_row, pattern.rows, by_column, pattern.columns)
        return pull, summed(by_column, pattern.columns, by_row, pattern.rows)


def _named(operands: Operands) -> rules.Named:
    return rules.Named(operands, matrix=operands.get("A", operands.get("entries")))


def _changes(names: Sequence[str], tangents: Sequence[Any]) -> dict[str, Any]:
    return {
        name: each
        for name, each in zip(names, tangents, strict=True)
        if type(each) is not ad.Zero and name != "warm_start"
    }


def _no_change(array: Any) -> Any:
    return ad.Zero(jax.typeof(array).to_tangent_aval())


def _project_forward(primals: Any, tangents: Any, *, core: Core, names: Any, narrow: str) -> Any:
    x, multipliers, status, sides = results = _project.bind(
        *primals, core=core, names=names, narrow=narrow
    )
    face = _JaxFace(core, dict(zip(names, primals, strict=True)), sides)
    if not (
        moved := rules.project_forward(face, x, multipliers, _named(_changes(names, tangents)))
    ):
        return results, list(map(_no_change, results))
    return results, [
        *(each.astype(x.dtype) for each in moved),
        _no_change(status),
        _no_change(sides),
    ]


def _solve_forward(primals: Any, tangents: Any, *, core: Core, names: Any, wanted: Any) -> Any:
    results = _solve.bind(*primals, core=core, names=names, wanted=wanted)
    operands, found = (
        dict(zip(names, primals, strict=True)),
        dict(zip(wanted, results, strict=True)),
    )
    face, bits = (
        _JaxFace(core, operands, operands["sides"]),
        sum(1 << FORCES.index(name) for name in wanted),
    )
    moved = rules.solve_forward(
        face, bits, list(map(found.get, FORCES)), _named(_changes(names, tangents))
    )
    return results, [moved[FORCES.index(name)].astype(results[0].dtype) for name in wanted]


def _solve_backward(cotangents: Any, *operands: Any, core: Core, names: Any, wanted: Any) -> Any:
    given = dict(zip(names, operands, strict=True))
    asked = {
        name: FORCES[MOVES.index(name)]
        for name, each in given.items()
        if ad.is_undefined_primal(each)
    }
    moves = {MOVES[FORCES.index(name)]: each for name, each in _changes(wanted, cotangents).items()}
    if not moves:
        return [None] * len(operands)
    fixed = {name: each for name, each in given.items() if name not in MOVES}
    found = solve(core, list(asked.values()), fixed | moves)
    return [found[asked[name]] if name in asked else None for name in names]


def _lower(
    caller: Any, task_for: Callable[..., Task], context: Any, *operands: Any, **parameters: Any
) -> Any:
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in context.avals_out]
    call = functools.partial(caller, task_for(**parameters), shapes)
    return mlir.lower_fun(call, multiple_results=True)(context, *operands)


@functools.lru_cache(8)  # only `jax.disable_jit` comes here, and each entry keeps its layer alive
def _compiled(primitive: Primitive, **parameters: Any) -> Any:
    return jax.jit(functools.partial(primitive.bind, **parameters))


def _eagerly(primitive: Primitive, *operands: Any, **parameters: Any) -> Any:
    with jax.disable_jit(False):
        return _compiled(primitive, **parameters)(*operands)


for _primitive, _task, _types, _batch, _forward in (
    (_project, _projecting, _project_types, _batch_project, _project_forward),
    (_solve, _solving, _solve_types, _batch_solve, _solve_forward),
    (
        _inward,
        _going_inward,
        lambda x, *_, **__: [_like(x, x.dtype, x.shape[-1])],
        _batch_inward,
        _refuse,
    ),
):
    _primitive.multiple_results = True
    _primitive.def_impl(functools.partial(_eagerly, _primitive))
    _primitive.def_abstract_eval(_types)
    batching.primitive_batchers[_primitive] = _batch
    ad.primitive_jvps[_primitive] = _forward
    for _platform, _caller in (
        (None, _callbacks.on_host),
        ("cpu", _callbacks.in_place),
        ("cuda", _callbacks.on_gpu),
    ):
        mlir.register_lowering(_primitive, functools.partial(_lower, _caller, _task), _platform)
ad.primitive_transposes[_solve] = _solve_backward
