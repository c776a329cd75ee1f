// What the lanes may know of the finisher.
#pragma once

#include <vector>

#include "cpu/factor/analysis.h"
#include "cpu/factor/factor_columns.h"

namespace gpuproj {

// A solved point's face and multipliers, with the factor of that face.
struct Neighbour {
  const Analysis& analysis;
  const Face& face;
  FactorColumns factor;
  const std::vector<double>& multipliers;  // in the order of the analysis
};

}  // namespace gpuproj
