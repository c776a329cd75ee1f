#pragma once

#include "cpu/base/sparse.h"

namespace gpuproj {

// Whether the symmetric matrix with those other entries and that diagonal is positive definite.
bool is_definite(const Sparse& off_diagonal, double diagonal);

}  // namespace gpuproj
