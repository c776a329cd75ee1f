// The `Algebra` and the `Program` of shared/program, for one point and a block of threads.
#pragma once

#include "cuda/given.cuh"
#include "cuda/matrix.cuh"
#include "shared/program/scaling.h"

namespace gpuproj {

class ProgramMatrix : public BlockMatrix<const double*> {
 public:
  __device__ ProgramMatrix(const Programs& tables, const double* values, Arena& arena)
      : BlockMatrix(tables.pattern, values, arena), t_(tables) {}

  template <class Visit>
  __device__ void each_entry_of_column(int j, Visit visit) const {
    for (int p = t_.column_starts[j]; p < t_.column_starts[j + 1]; ++p)
      visit(t_.column_rows[p], entries[t_.column_sources[p]]);
  }

 private:
  const Programs& t_;
};

// The caller's data in float64, or the same in units of its own.
struct ProgramPoint : ScaledProgram {
  __device__ ProgramPoint(const Programs& shared, const Given& given, const double* values,
                          const double* off_diagonal, Arena& arena)
      : ScaledProgram{},
        tables(shared),
        m(shared.pattern.m),
        n(shared.pattern.n),
        own_entries(given.entries.data && shared.has_own_entries
                        ? arena.take(shared.pattern.entries)
                        : nullptr),
        own_couplings(given.metric.data ? arena.take(shared.coupling_starts[n]) : nullptr),
        couplings(own_couplings ? own_couplings : off_diagonal),
        matrix(shared, own_entries ? own_entries : values, arena) {
    y = arena.take(n), weights = arena.take(n), cost = arena.take(n);
    lower = arena.take(n), upper = arena.take(n);
    row_lower = arena.take(m), row_upper = arena.take(m);
    penalty = given.penalty.data ? arena.take(m) : nullptr;
  }

  __device__ bool is_soft() const { return penalty; }
  __device__ double to_unit(int i) const { return units ? units[i] : 1; }

  template <class Visit>
  __device__ void each_coupling(int j, Visit visit) const {
    for (int p = tables.coupling_starts[j]; p < tables.coupling_starts[j + 1]; ++p)
      visit(tables.coupling_columns[p], coupling_scale * couplings[p]);
  }

  // Returns whether the values are usable. Its metric may still be indefinite.
  __device__ bool read(const GivenPoint& given, const Vector& costs) const {
    double faults = 0;
    matrix.each(n, [&](int j) {
      weights[j] = !given.weights.data ? tables.weights[j]
                                       : given.weights[given.has_metric ? j * (n + 1) : j];
      y[j] = given.y[j], cost[j] = costs.or_zero(j);
      lower[j] = given.lower[j], upper[j] = given.upper[j];
      faults += !(weights[j] >= 0 && is_finite(weights[j]) && is_finite(y[j]) &&
                  is_finite(cost[j]) && given.admits_a_value(lower[j], upper[j]));
      for (int k = 0; k < n && own_couplings; ++k) {
        if (k == j) continue;
        own_couplings[j * (n - 1) + k - (k > j)] =
            0.5 * given.weights[j * n + k] + 0.5 * given.weights[k * n + j];
      }
    });
    matrix.each(m, [&](int i) {
      row_lower[i] = given.row_lower[i], row_upper[i] = given.row_upper[i];
      faults += !given.admits_a_value(row_lower[i], row_upper[i]);
      if (penalty) faults += !((penalty[i] = given.penalty[i]) >= 0);
    });
    matrix.each(own_entries ? tables.pattern.entries : 0,
                [&](int p) { faults += !is_finite(own_entries[p] = given.entries[p]); });
    return matrix.add_up(faults), faults == 0;
  }

  static constexpr double extent = 1;  // of x, once it is scaled

  const Programs& tables;
  const int m, n;
  double *const own_entries, *const own_couplings;
  const double* const couplings;
  const ProgramMatrix matrix;
  const double* units = nullptr;
  double coupling_scale = 1;
};

}  // namespace gpuproj
