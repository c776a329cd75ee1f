// The `Factor` of shared/face_system.h for a face that holds all equalities: see elimination.cuh.
#pragma once

#include "cuda/elimination.cuh"

namespace gpuproj {

class EliminatedFace {
 public:
  using Matrix = Eliminated::Matrix;

  __device__ EliminatedFace(const Elimination& tables, const Matrix& matrix, Arena shared,
                            Arena scratch)
      : p_(tables, matrix, scratch),
        gram_(tables, shared, scratch),
        forces_(scratch.take(tables.constraints)),
        move_(scratch.take(matrix.n)),
        by_node_(scratch.take(tables.equalities.m)) {}

  // Returns whether it can serve that face. Among dependent constraints it would not find the
  // rows' forces of least norm, so it declines them if the caller `needs_forces`.
  __device__ bool hold(const double* free, const double* active, bool needs_forces) {
    const Elimination& t = p_.tables;
    double misfits = 0;
    const auto mark = [&](int c, bool is_held) {
      if (c >= 0) forces_[c] = is_held;
      misfits += c == kEquality ? !is_held : c == kIgnored && is_held;
    };
    Matrix::each(p_.matrix.m, [&](int i) { mark(t.row_constraints[i], active[i] > 0); });
    Matrix::each(p_.matrix.n, [&](int j) { mark(t.column_constraints[j], free[j] == 0); });
    Matrix::add_up(misfits);
    if (misfits > 0 || !gram_.append([&](int c) { return forces_[c] > 0; })) return false;
    return gram_.factorize(kShift) > kDependentPivot || !needs_forces;
  }

  // The least move that meets the equalities' part leaves the rest to the null space.
  __device__ void solve(double* by_row) const {
    const Elimination& t = p_.tables;
    Matrix::each(p_.equalities.m, [&](int e) { by_node_[e] = by_row[t.equality_rows[e]]; });
    p_.factor.solve(by_node_);
    if (gram_.count()) {
      p_.factor.each_pull(by_node_, [&](int j, double pull) { move_[j] = pull; });
      p_.each_constraint(
          move_, [&](int c, int i, double value) { forces_[c] = (by_row[i] - value) / t.norms[c]; },
          [&](int c, int, double value) { forces_[c] = -value / t.norms[c]; });
      gram_.solve(forces_);
      p_.each_pull(forces_, [&](int j, double pull) { move_[j] = pull; });
      p_.equalities.each_row(move_, [&](int e, Product<double> activity) {
        by_node_[e] = by_row[t.equality_rows[e]] - activity.sum;
      });
      p_.factor.solve(by_node_);
    }
    Matrix::each(p_.matrix.m, [&](int i) { by_row[i] = p_.row_force(forces_, i); });
    Matrix::each(p_.equalities.m, [&](int e) { by_row[t.equality_rows[e]] = by_node_[e]; });
  }

  template <class Visit>
  __device__ void each_pull(const double* by_row, Visit visit) const {
    p_.matrix.each_column(by_row, [&](int j, Product<double> pull) { visit(j, pull.sum); });
  }

 private:
  static constexpr double kShift = 1e-14, kDependentPivot = 1e-11;

  const Eliminated p_;
  GramFactor gram_;
  double *const forces_, *const move_, *const by_node_;
};

}  // namespace gpuproj
