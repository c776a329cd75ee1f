// The problem that the kernels solve: presolved, with weights in the columns and unit rows.
#pragma once

#include "cpu/reduction/duplicates.h"

namespace gpuproj {

struct Reduction {
  // Without `presolves` every row and column stays, so that it holds for any bounds.
  Reduction(const Problem& given, Bounds given_bounds, std::vector<double> inverse_weights,
            bool presolves);

  Problem problem{{}, {}, {}};
  Bounds bounds;
  Mapping mapping;
  std::vector<double> row_norms;                         // before scaling
  std::vector<double> tightened_lower, tightened_upper;  // by the caller's column

 private:
  std::vector<int> choose_columns(const Presolved& presolved, bool keeps_all);
  Sparse scale_rows(const Presolved& presolved, const Merges& merges,
                    const std::vector<int>& reduced_columns);

  double least_weight_ = 1;  // which the reduced problem takes as 1
};

}  // namespace gpuproj
