// ASL's search direction (Gonzalez-Lima, Hager and Zhang, sections 7 and 8) for one point, under
// a fixed sum and a finite box: the inner loop of the support vector machine.
#pragma once

namespace gpuproj {

struct ScaledPoint {
  int count;
  const double *x, *gradient, *lower, *upper;
  double step;  // 1 / lambda
};

// Writes the direction whose entries add up to zero, and returns its multiplier.
double affine_scaling_direction(const ScaledPoint& point, double guess, double* direction);

}  // namespace gpuproj
