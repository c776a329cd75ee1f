// The certificate, compiled once for a single point.
#pragma once

#include "cpu/base/algebra.h"
#include "shared/certificate.h"

namespace gpuproj {

KktError<double> kkt_error(const Algebra<double>& algebra, const PointView<double>& point,
                           const double* x, const double* multipliers,
                           std::vector<double>& workspace, const double* origins = nullptr,
                           const double* origin_terms = nullptr);

}  // namespace gpuproj
