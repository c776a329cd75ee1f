// For a few variables that have taken many steps: a dense BFGS model, which is minimized over the
// whole polyhedron by a projection in its metric. That finds a face which gradient steps on an
// ill-conditioned function would only creep toward.
#pragma once

#include "shared/dense_metric.h"
#include "shared/descent/row.h"

namespace gpuproj {

// Its memory has 2 n (n + 1) entries.
template <class Algebra>
struct DenseHessian {
  static constexpr double kLeastDamping = 1e-10;  // as a share of the diagonal

  // BFGS mends a curvature that is too small much sooner than one that is too large.
  GPUPROJ_MEMBER void begin(DescentState& state, const double* weights) const {
    const int n = algebra.n;
    algebra.each(n * n, [&](int k) GPUPROJ_LAMBDA {
      hessian[k] = k / n == k % n ? 1e-2 * weights[k / n] / state.step : 0;
    });
    state.damping = kLeastDamping;
  }

  // Powell's mixture keeps it positive definite.
  GPUPROJ_MEMBER void learn(DescentState& state, const double* move, const double* response) const {
    const int n = algebra.n;
    double *const expected = workspace(), *const mixed = expected + n, energy = 0;
    algebra.each(n, [&](int i) GPUPROJ_LAMBDA {
      double sum = 0;
      for (int j = 0; j < n; ++j) sum += hessian[i * n + j] * move[j];
      energy += (expected[i] = sum) * move[i];
    });
    algebra.add_up(energy);
    state.damping = larger(0.3 * state.damping, kLeastDamping);
    if (!(energy > 1e-290)) return;
    const double bend = larger(state.bend, 0.01 * energy);
    const double share = bend > state.bend ? (energy - bend) / (energy - state.bend) : 1;
    const double out = 1 / square_root(energy), in = 1 / square_root(bend);
    algebra.each(n, [&](int j) GPUPROJ_LAMBDA {
      mixed[j] = in * (share * response[j] + (1 - share) * expected[j]);
      expected[j] *= out;
    });
    algebra.each(n, [&](int i) GPUPROJ_LAMBDA {
      const double a = mixed[i], b = expected[i];
      for (int j = 0; j < n; ++j) hessian[i * n + j] += a * mixed[j] - b * expected[j];
    });
  }

  // Sets the metric and y, with enough damping to keep y within `longest` of x. Returns whether
  // some damping has done that.
  GPUPROJ_MEMBER bool aim(DescentState& state, const Slot& slot, double longest) const {
    const int n = algebra.n;
    double *const inverse = workspace() + 2 * n, *const half = workspace();
    for (; state.damping < 1e10; state.damping *= 100) {
      algebra.each(n * n, [&](int k) GPUPROJ_LAMBDA { slot.metric[k] = hessian[k]; });
      algebra.each(n, [&](int j) GPUPROJ_LAMBDA { slot.metric[j * n + j] *= 1 + state.damping; });
      invert_factor<double, Algebra>(n, slot.metric, inverse, false);
      algebra.each(n, [&](int i) GPUPROJ_LAMBDA {
        double sum = 0;
        for (int j = 0; j <= i; ++j) sum += inverse[i * n + j] * row.force[j];
        half[i] = sum;
      });
      double faults = 0;
      algebra.each(n, [&](int j) GPUPROJ_LAMBDA {
        double sum = 0;
        for (int i = j; i < n; ++i) sum += inverse[i * n + j] * half[i];
        slot.y[j] = row.x[j] - sum;
        faults += !(magnitude(sum) <= longest);
      });
      algebra.add_up(faults);
      if (faults == 0) return true;
    }
    return false;
  }

  GPUPROJ_MEMBER double* workspace() const { return hessian + algebra.n * algebra.n; }

  const Algebra& algebra;
  const DescentRow& row;
  double* const hessian;
};

}  // namespace gpuproj
