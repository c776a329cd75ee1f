// A dense metric Q = L L' of one point, by rows. `Memory` is a pointer to Reals, or acts like one.
#pragma once

#include "shared/arithmetic.h"

namespace gpuproj {

// As in gpuproj/_model/metric.py.
constexpr double kMostAsymmetry = 1e-6, kMostIndefinite = 1e-6, kLeastPivotShare = 1e-14;

// Those who share the work have `each` of shared/algebra.h. This is one alone.
struct Alone {
  template <class Visit>
  GPUPROJ_MEMBER static void each(int count, Visit visit) {
    for (int k = 0; k < count; ++k) visit(k);
  }
};

// Leaves the inverse of L on and below the diagonal. Above it stands Q if it `keeps_metric`, and
// else zeros. The last entry is NaN unless Q is finite, symmetric and positive definite.
template <class Real, class Workers, class Entries, class Memory>
GPUPROJ_INLINE void invert_factor(int n, const Entries& Q, Memory out, bool keeps_metric) {
  const Real none = Real(0) * Real(infinity());
  const auto mean = [&](int i, int j)
                        GPUPROJ_LAMBDA { return Real(0.5) * (Q[i * n + j] + Q[j * n + i]); };
  const auto inverse_pivot = [&](int k) GPUPROJ_LAMBDA {
    const Real pivot = out[k * n + k];
    return choose(pivot > Real(kLeastPivotShare) * Q[k * n + k], Real(1) / pivot, none);
  };
  Workers::each(n, [&](int i) GPUPROJ_LAMBDA {
    const Real allowed = Real(kMostAsymmetry * kMostAsymmetry) * Q[i * n + i];
    for (int j = i; j < n; ++j) {
      const Real skew = Q[i * n + j] - Q[j * n + i];
      out[i * n + j] = choose(skew * skew <= allowed * Q[j * n + j], mean(i, j), none);
    }
  });
  // Elimination on Q, above the diagonal, does to the identity below it what L's inverse does.
  for (int k = 0; k < n; ++k) {
    const Real inverse = inverse_pivot(k);
    const Memory top = out + k * n;
    Workers::each(n - k - 1, [&](int below) GPUPROJ_LAMBDA {
      const int i = k + 1 + below;
      const Memory row = out + i * n;
      const Real share = top[i] * inverse;
      for (int j = 0; j < k; ++j) row[j] -= share * top[j];
      row[k] = Real(0) - share;
      for (int j = i; j < n; ++j) row[j] -= share * top[j];
    });
  }
  Workers::each(n, [&](int i) GPUPROJ_LAMBDA {
    const Real scale = square_root(inverse_pivot(i));
    for (int j = 0; j < i; ++j) out[i * n + j] = scale * out[i * n + j];
    out[i * n + i] = scale;
    for (int j = i + 1; j < n; ++j) out[i * n + j] = keeps_metric ? mean(i, j) : Real(0);
  });
}

// Whether Q is finite, symmetric, and positive semidefinite to within float32's rounding. The
// `workspace` has n * n entries.
template <class Workers, class Entries>
GPUPROJ_INLINE bool is_semidefinite(int n, const Entries& Q, double* workspace) {
  struct Raised {
    GPUPROJ_MEMBER double operator[](int place) const {
      const double entry = entries[place];
      return place % (n + 1) ? entry : entry == 0 ? 1e-150 : (1 + kMostIndefinite) * entry;
    }

    const Entries& entries;
    int n;
  };
  invert_factor<double, Workers>(n, Raised{Q, n}, workspace, false);
  return workspace[n * n - 1] > 0;
}

// For `Certificate::in_metric`: what stands for y[j], and its terms.
template <class Entries, class Values>
GPUPROJ_INLINE Product<double> origin_in_metric(int n, const Entries& Q, const double* x,
                                                const Values& y, int j) {
  double sum = 0, terms = 0;
  for (int k = 0; k < n; ++k) {
    const double entry = 0.5 * (Q[j * n + k] + Q[k * n + j]);
    sum += entry * (x[k] - y[k]);
    terms += magnitude(entry) * (magnitude(x[k]) + magnitude(y[k]));
  }
  return {x[j] - sum / Q[j * n + j], terms / Q[j * n + j]};
}

}  // namespace gpuproj
