#include "cpu/factor/ordering.h"

#include <algorithm>
#include <cmath>

namespace gpuproj {
namespace {

constexpr int kShortColumn = 40;  // none up to this length is worth the digits that a border costs
constexpr int kMostRowsOfFullFactor = 3000;
constexpr double kMostPatternEntries = 2.5e8;

}  // namespace

std::vector<int> dense_columns_of(const Problem& problem) {
  const Sparse& columns = problem.columns;
  std::vector<int> longest;
  for (int j = 0; j < problem.n(); ++j) {
    if (columns.count(j) > kShortColumn) longest.push_back(j);
  }
  std::stable_sort(longest.begin(), longest.end(),
                   [&](int a, int b) { return columns.count(a) > columns.count(b); });
  // The flops with so many apart are those of their border, and of the others' cliques.
  const int count = static_cast<int>(longest.size());
  double squares = 0, flops = 0, least = kInfinity;
  int best = 0;
  for (int apart = count; apart >= 0; --apart) {
    const double length = apart < count ? columns.count(longest[apart]) : kShortColumn;
    const double overlapping = std::min<double>(std::sqrt(squares += length * length), problem.m());
    flops = 1.0 * problem.m() * apart * (apart + 10) +
            std::max(std::pow(length, 3), std::pow(overlapping, 3) / 4) / 3;
    if (flops <= least) least = flops, best = apart;
  }
  longest.resize(4 * least < flops ? best : 0);
  std::sort(longest.begin(), longest.end());
  return longest;
}

Ordering::Ordering(const Problem& problem, bool is_careful, Order wanted) {
  std::vector<int> dense;
  if (!is_careful || problem.m() > kMostRowsOfFullFactor) dense = dense_columns_of(problem);
  analyze(problem, std::move(dense), wanted, {});
}

Ordering::Ordering(const Problem& system, Saddle saddle, Order wanted) {
  analyze(system, {}, wanted, saddle);
}

void Ordering::analyze(const Problem& problem, std::vector<int> dense, Order wanted,
                       Saddle saddle) {
  // The rows have unit norm. A border of dense columns loses digits as the shift falls.
  shift = dense.empty() ? 0x1p-46 : 1e-10;
  products = 0;
  for (int j = 0; j < problem.n(); ++j) {
    const double count = problem.columns.count(j);
    products += 0.5 * count * (std::binary_search(dense.begin(), dense.end(), j) ? 1 : count);
  }
  is_ordered = std::min(products, 0.5 * problem.m() * problem.m()) < kMostPatternEntries;
  analysis = std::make_shared<Analysis>(problem, std::move(dense),
                                        is_ordered ? wanted : Order::kAsGiven, saddle);
}

}  // namespace gpuproj
