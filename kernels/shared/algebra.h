// The methods in this folder are written once, over two small interfaces. `Real` is a double, or a
// pack with a point in each lane.
//
// An `Algebra` is a matrix, and those who work on it: one CPU thread, or a block of CUDA threads.
//   m, n, blocks, row_block(i), column_block(j)
//   each(count, visit)              visit(k)
//   each_row(x, visit)              visit(i, the Product of row i with x)
//   each_column(multipliers, visit) likewise
//   each_row(x, sizes, workspace, visit) visit(i, that Product, and the sum of |a_ij| sizes[j])
//   each_entry(i, visit)            visit(j, a_ij), by one worker alone
//   dot(count, a, b)                this worker's part of it
//   add_up(...), take_largest(...)  give all workers the sums or the maxima of what each has found
//   raise_to(place, size), lower_to(place, size)   on memory that the workers share
// What one pass writes, the next may read.
//
// A `Factor` has nodes(), factorize(weights, diagonal) for A diag(weights) A' + diag(diagonal), and
// solve(values), in place on nodes() values.
//
// A `Point` has y, lower, upper, row_lower and row_upper, which take an index, and size,
// inverse_weight(j), to_given(i), to_unit(i) and is_soft(), and where it is that, penalty[i].
#pragma once

#include "shared/kkt_error.h"

namespace gpuproj {

// For a node of shared/program/system.h, from its updates and its own positive `diagonal`.
template <class Real>
GPUPROJ_INLINE Real negative_pivot(const Real& updates, const Real& diagonal) {
  return Real(0) - larger(magnitude(diagonal - updates), Real(1e-15) * diagonal);
}

template <class Algebra, class Real>
GPUPROJ_INLINE void share_among(const Algebra& algebra, RowError<Real>& rows) {
  algebra.take_largest(rows.given_gap, rows.given_terms, rows.unit_gap, rows.unit_terms,
                       rows.excess, rows.force);
}

}  // namespace gpuproj
