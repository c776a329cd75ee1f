// shared/descent/step.h, for the rows of a batch in turn.
#pragma once

#include "cpu/base/given.h"

namespace gpuproj {

// A slot has the projection of one row that may still run.
struct Descent {
  const Problem& problem;
  const Given& given;  // with the rows' starts for y
  const double* rules;
  PerPoint<double> states, memory;  // by row
  int slots;
  const std::int64_t* rows;                             // by slot
  PerPoint<double> y, starts, weights, metrics, dense;  // likewise; the last two may be null
};

long long descent_entries(int m, int n, int pairs, int probes);
// `hints` may be null. Returns whether any slot has weights.
bool review_descent(const Descent& descent, const Input& values, const Input& gradients,
                    const Input& hints);
// `is_basic` may be null. Returns the number of rows that still run.
int advance_descent(const Descent& descent, PerPoint<const double> targets,
                    PerPoint<const double> multipliers, const double* errors,
                    PerPoint<const double> is_basic);

}  // namespace gpuproj
