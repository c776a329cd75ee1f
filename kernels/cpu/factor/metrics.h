#pragma once

namespace gpuproj {

// `invert_factor` of shared/dense_metric.h, with zeros above the diagonal, for a stack of metrics.
void invert_factors(const double* metrics, int count, int n, double* out);

}  // namespace gpuproj
