// A polyhedron whose equalities E x = b are eliminated, once for all points.
//
// Let Z be an orthonormal basis of the null space of E, and C the other rows and the bounds. The
// rows of C Z are the constraints' normals, and C Z Z'C' is their Gram matrix. A point then needs
// products with the shared inverse of E E', and a small dense factor of its own for the constraints
// that it holds.
#pragma once

#include "cuda/gram_factor.cuh"

namespace gpuproj {

// What a row or a variable is, unless it has the number of a constraint. One that is ignored has no
// bound, or no normal.
enum Role : int { kIgnored = -1, kEquality = -2 };

// The `Factor` of E E'. After nested dissection the inverse of its triangle is sparse too, and two
// products with that take far fewer barriers than two substitutions.
class EqualityFactor {
 public:
  __device__ EqualityFactor(const Elimination& tables, Arena& scratch)
      : partials_(scratch.take(larger(tables.equalities.partials, tables.inverse.partials))),
        half_(scratch.take(tables.equalities.m)),
        t_(tables) {}

  __device__ ArrangedMatrix equalities() const { return {t_.equalities, partials_}; }

  __device__ void solve(double* values) const {
    const ArrangedMatrix inverse(t_.inverse, partials_);
    inverse.each_row(values, [&](int e, Product<double> part) { half_[e] = part.sum; });
    inverse.each_column(half_, [&](int e, Product<double> part) { values[e] = part.sum; });
  }

  template <class Visit>
  __device__ void each_pull(const double* values, Visit visit) const {
    equalities().each_column(values, [&](int j, Product<double> pull) { visit(j, pull.sum); });
  }

 private:
  double *const partials_, *const half_;
  const Elimination& t_;
};

class Eliminated {
 public:
  using Matrix = BlockMatrix<const double*>;

  __device__ Eliminated(const Elimination& shared, const Matrix& whole, Arena& scratch)
      : tables(shared),
        matrix(whole),
        factor(shared, scratch),
        equalities(factor.equalities()),
        by_row_(scratch.take(whole.m)) {}

  // For each constraint c, calls row(c, i, its activity) or column(c, j, x[j]).
  template <class VisitRow, class VisitColumn>
  __device__ void each_constraint(const double* x, VisitRow row, VisitColumn column) const {
    matrix.each(matrix.n, [&](int j) {
      if (const int c = tables.column_constraints[j]; c >= 0) column(c, j, x[j]);
    });
    if (matrix.m == equalities.m) return;
    matrix.each_row(x, [&](int i, Product<double> activity) {
      if (const int c = tables.row_constraints[i]; c >= 0) row(c, i, activity.sum);
    });
  }

  // The force of row i, from those along the unit normals.
  __device__ double row_force(const double* forces, int i) const {
    return force_of(forces, tables.row_constraints[i]);
  }

  // Calls visit(j, the pull of those forces on variable j).
  template <class Visit>
  __device__ void each_pull(const double* forces, Visit visit) const {
    if (matrix.m == equalities.m) {
      return matrix.each(matrix.n,
                         [&](int j) { visit(j, force_of(forces, tables.column_constraints[j])); });
    }
    matrix.each(matrix.m, [&](int i) { by_row_[i] = row_force(forces, i); });
    matrix.each_column(by_row_, [&](int j, Product<double> pull) {
      visit(j, pull.sum + force_of(forces, tables.column_constraints[j]));
    });
  }

  const Elimination& tables;
  const Matrix& matrix;
  const EqualityFactor factor;
  const ArrangedMatrix equalities;

 private:
  __device__ double force_of(const double* forces, int c) const {
    return c < 0 || forces[c] == 0 ? 0 : forces[c] / tables.norms[c];
  }

  double* const by_row_;
};

}  // namespace gpuproj
