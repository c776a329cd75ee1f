// A read-only view of CHOLMOD's simplicial LDL' factor.
#pragma once

#include "cpu/factor/face.h"

namespace gpuproj {

struct FactorColumns {
  int parent(int node) const { return count[node] > 1 ? index[start[node] + 1] : -1; }

  const int *start, *count, *index;
  const double* value;  // each column starts with its pivot
  const State* has_node;
};

}  // namespace gpuproj
