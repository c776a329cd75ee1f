// The passes over one row's variables that shared/one_row.h asks for, at vector speed.
#pragma once

#include <algorithm>
#include <cmath>

#include "cpu/base/problem.h"
#include "shared/kkt_error.h"
#include "shared/one_row.h"

namespace gpuproj {

// One value for a whole row, which spares a pass all loads but that of y.
struct Same {
  double operator[](int) const { return value; }
  double value;
};

// Whether each of the vectors has one value from `first` to `end`.
inline bool are_uniform(std::initializer_list<const double*> vectors, int first, int end) {
  return first < end && std::all_of(
                            vectors.begin(), vectors.end(),
                            [&](const double* each) {
                              return std::equal(each + first + 1, each + end, each + first);
                            });
}

// One row's coefficients, and the data of its variables, side by side. `along` is the coefficients
// over the weights.
template <class Data>
struct Row {
  GPUPROJ_MEMBER RowSums sums_at(double multiplier) const {
    const Row own = *this;
    double sum = 0, terms = 0, slope = 0;
#pragma omp simd reduction(+ : sum, terms, slope)
    for (int k = 0; k < own.count; ++k) {
      const double value = fused(multiplier, own.along[k], own.y[k]),
                   x = clip(value, own.lower[k], own.upper[k]);
      const double square = own.a[k] * own.along[k];
      sum += own.a[k] * x;
      terms += std::abs(own.a[k] * x);
      slope += (x == value) & (own.lower[k] < own.upper[k]) ? square : 0;
    }
    return {sum, terms, slope};
  }

  GPUPROJ_MEMBER Kink next_kink(double multiplier, double side) const {
    Kink kink{kInfinity, 0};
    for (int k = 0; k < count; ++k)
      add_kink(kink, a[k], along[k], y[k], lower[k], upper[k], multiplier, side);
    return kink;
  }

  GPUPROJ_MEMBER void move_origin(double multiplier) {
    for (int k = 0; k < count; ++k) workspace[k] = fused(multiplier, along[k], y[k]);
    y = workspace;
  }

  // Writes x, and returns its sums.
  GPUPROJ_MEMBER RowSums write(double multiplier, double* x) const {
    const Row own = *this;
    double sum = 0, terms = 0;
#pragma omp simd reduction(+ : sum, terms)
    for (int k = 0; k < own.count; ++k) {
      const double value = x[k] =
          row_x(own.y[k], multiplier, own.along[k], own.lower[k], own.upper[k]);
      sum += own.a[k] * value;
      terms += std::abs(own.a[k] * value);
    }
    return {sum, terms, 0};
  }

  int count;
  const double* y;
  Data a, along, lower, upper;
  double* workspace;  // for a moved y
};

}  // namespace gpuproj
