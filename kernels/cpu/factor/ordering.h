// Which columns stay out of a problem's factors, and the analysis that follows from that.
#pragma once

#include <memory>

#include "cpu/factor/analysis.h"

namespace gpuproj {

struct Ordering {
  // If it `is_careful`, dense columns fill the factor rather than cost it digits.
  Ordering(const Problem& problem, bool is_careful, Order wanted = Order::kSparsest);

  double shift;     // the least that the factor's diagonal needs
  double products;  // the multiply-adds that form A A'
  bool is_ordered;  // false where even the pattern of A A' is too large
  std::shared_ptr<const Analysis> analysis;
};

}  // namespace gpuproj
