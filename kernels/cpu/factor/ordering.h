// Which columns stay out of a problem's factors, and the analysis that follows from that.
#pragma once

#include <memory>

#include "cpu/factor/analysis.h"

namespace gpuproj {

// The few that would fill the factor more than a node of their own does.
std::vector<int> dense_columns_of(const Problem& problem);

// Whether the factor of A'A may be far cheaper than that of A A', which takes so many flops.
inline bool is_tall(const Problem& problem, double flops) {
  return problem.m() > 1.2 * problem.n() && flops > 100.0 * problem.rows.entries();
}

struct Ordering {
  // If it `is_careful`, dense columns fill the factor rather than cost it digits.
  Ordering(const Problem& problem, bool is_careful, Order wanted = Order::kSparsest);
  // For a program's system, which has chosen its own nodes.
  Ordering(const Problem& system, Saddle saddle, Order wanted = Order::kSparsest);

  double shift;     // the least that the factor's diagonal needs
  double products;  // the multiply-adds that form A A'
  bool is_ordered;  // false where even the pattern of A A' is too large
  std::shared_ptr<const Analysis> analysis;

 private:
  void analyze(const Problem& problem, std::vector<int> dense, Order wanted, Saddle saddle);
};

}  // namespace gpuproj
