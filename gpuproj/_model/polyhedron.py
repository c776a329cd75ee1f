"""The set that points are projected onto."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuproj._base.arrays import real_array, real_vector, warn_if_trainable
from gpuproj._base.public import public
from gpuproj._base.types import AnyArray, Floats
from gpuproj._files.model import ModelFile
from gpuproj._files.read import read_model
from gpuproj._model import conversions
from gpuproj._model.bounds import Bounds, require_consistent, with_infinities, without_none
from gpuproj._model.labels import checked_names, in_order, is_pandas, shared_labels
from gpuproj._model.matrix import Matrix, to_matrix


@public()
class Polyhedron:
    """The set of x with ``row_lower <= A @ x <= row_upper`` and ``lower <= x <= upper``.

    It keeps a copy of its data, and never changes.

    Parameters
    ----------
    A : array_like, sparse matrix or None
        Shape (m, n). None gives a plain box. With scalar bounds, that box fits points of any
        length.
    row_lower, row_upper, lower, upper : scalar or vector
        None, or a magnitude of 1e20 or more, means infinite.
    variable_names, row_names : sequence of str, optional
        With them, labelled data such as pandas' is matched by name, and a conflict names its rules.
    """

    _variable_names: tuple[str, ...] | None = None
    _row_names: tuple[str, ...] | None = None

    def __init__(
        self,
        A: AnyArray,
        row_lower: AnyArray = -np.inf,
        row_upper: AnyArray = np.inf,
        lower: AnyArray = -np.inf,
        upper: AnyArray = np.inf,
        variable_names: Iterable[str] | None = None,
        row_names: Iterable[str] | None = None,
    ) -> None:
        variables = self._variable_names = checked_names("variable_names", variable_names)
        rows = self._row_names = checked_names("row_names", row_names)
        given = [
            without_none(name, in_order(name, side, rows if name.startswith("row") else variables))
            for name, side in zip(Bounds._fields, (row_lower, row_upper, lower, upper), strict=True)
        ]
        for name, value in zip(("A", *Bounds._fields), (A, *given), strict=True):
            warn_if_trainable(name, value, f"To learn it, pass it to the layer's call as `{name}=`")
        if is_pandas(A, "DataFrame"):
            for k, (name, axis) in enumerate(zip(Bounds._fields, (A.T, A.T, A, A), strict=True)):
                given[k] = in_order(name, given[k], shared_labels(given[k], axis))
        A = in_order("A", A, variables, rows)
        self._fits_any_length = False
        if A is None:
            shapes = [real_array("lower", given[2]).shape, real_array("upper", given[3]).shape]
            self._fits_any_length = shapes == [(), ()] and not variables
            lengths = [shape[-1] for shape in shapes if shape]
            A = np.zeros((0, len(variables) if variables else max(lengths, default=1)))
        self._matrix: Matrix = to_matrix(A)
        m, n = self._matrix.m, self._matrix.n
        for name, names, count in (("variable_names", variables, n), ("row_names", rows, m)):
            if names and len(names) != count:
                raise ValueError(f"{name} has {len(names)} names, but A has shape ({m}, {n})")
        sides = zip(
            Bounds._fields, given, (m, m, n, n), ["row"] * 2 + ["variable"] * 2, strict=True
        )
        self._bounds = Bounds(*(with_infinities(real_vector(*side)) for side in sides))
        require_consistent("row_", *self._bounds[:2], rows)
        require_consistent("", *self._bounds[2:], variables)

    @classmethod
    def from_mps(cls, path: str | os.PathLike[str]) -> "Polyhedron":
        """Read the constraints of an MPS or LP file, which may be compressed.

        The objective is ignored. Integer variables are relaxed, with a warning.
        """
        return _read(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Polyhedron":
        """Read the polyhedron that `save` wrote, or that of any file that `from_mps` reads."""
        return _read(Path(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz of plain arrays to exactly `path`, whole or not at all."""
        from gpuproj._files.npz import write_npz

        write_npz(Path(path), ModelFile(self._arguments(), self._variable_names, self._row_names))

    @classmethod
    def from_scipy(cls, constraints: Any = None, bounds: Any = None) -> "Polyhedron":
        """Build it from one or more ``LinearConstraint``, and a ``Bounds`` or a list of pairs."""
        return cls(*conversions.from_scipy(constraints, bounds))

    @classmethod
    def from_qp(
        cls,
        G: AnyArray = None,
        h: AnyArray = None,
        A: AnyArray = None,
        b: AnyArray = None,
        lb: AnyArray = None,
        ub: AnyArray = None,
    ) -> "Polyhedron":
        """Build it from ``G x <= h``, ``A x == b`` and ``lb <= x <= ub``. G's rows come first."""
        matrix, row_lower, row_upper = conversions.from_qp(G, h, A, b)
        return cls(matrix, row_lower, row_upper, lb, ub)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of variables."""
        return self._matrix.m, self._matrix.n

    @property
    def variable_names(self) -> tuple[str, ...] | None:
        """The variables' names in the order of a point's entries, or None."""
        return self._variable_names

    @property
    def row_names(self) -> tuple[str, ...] | None:
        """The rows' names in the order of the multipliers, or None."""
        return self._row_names

    @property
    def A(self) -> Any:
        """A copy of the matrix, as a ``scipy.sparse.csr_array``."""
        return self._matrix.to_scipy()

    @property
    def row_lower(self) -> Floats:
        return _read_only(self._bounds.row_lower)

    @property
    def row_upper(self) -> Floats:
        return _read_only(self._bounds.row_upper)

    @property
    def lower(self) -> Floats:
        return _read_only(self._bounds.lower)

    @property
    def upper(self) -> Floats:
        return _read_only(self._bounds.upper)

    def _arguments(self) -> tuple[Any, ...]:
        if self._fits_any_length:
            return None, -np.inf, np.inf, self.lower[0], self.upper[0]
        return self.A, *self._bounds

    def __reduce__(self) -> tuple[Any, ...]:
        # The constructor's arguments, so that a pickle does not depend on private layout.
        names = {"_variable_names": self._variable_names, "_row_names": self._row_names}
        return type(self), self._arguments(), names

    def __repr__(self) -> str:
        if self._fits_any_length:
            return f"<Polyhedron: the box [{self.lower[0]}, {self.upper[0]}] in any dimension>"
        m, n = self.shape
        equalities = np.count_nonzero(self.row_lower == self.row_upper)
        bounded = np.count_nonzero(np.isfinite(self.lower) | np.isfinite(self.upper))
        return (
            f"<Polyhedron: {n} variables ({bounded} bounded), {m} rows ({equalities} equalities), "
            f"{len(self._matrix.values)} nonzeros>"
        )


class Parts(NamedTuple):
    """A polyhedron as the layers above see it. The arrays are its own, and must stay unchanged."""

    matrix: Matrix
    bounds: Bounds
    fits_any_length: bool
    variable_names: tuple[str, ...] | None
    row_names: tuple[str, ...] | None


def parts_of(P: Polyhedron) -> Parts:
    if not isinstance(P, Polyhedron):
        raise TypeError(f"P must be a gpuproj.Polyhedron, not {type(P).__name__}")
    return Parts(P._matrix, P._bounds, P._fits_any_length, P._variable_names, P._row_names)


def sized_for(P: Polyhedron, shape: tuple[int, ...]) -> Polyhedron:
    """Return P itself, or for a box of scalar bounds, that box in the points' dimension."""
    if not (parts_of(P).fits_any_length and shape and shape[-1]):
        return P
    return Polyhedron(np.zeros((0, shape[-1])), lower=P.lower[0], upper=P.upper[0])


def from_model_file(model: ModelFile, path: Path) -> Polyhedron:
    try:
        return Polyhedron(*model.constraints, *model[1:3])  # type: ignore[call-arg]
    except MemoryError:
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(path: Path) -> Polyhedron:
    model = read_model(path)
    for notice in model.notices:
        warnings.warn(notice, stacklevel=3)
    return from_model_file(model, path)


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
