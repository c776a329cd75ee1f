#include "cpu/methods/finisher/ray.h"

#include <cmath>

#include "shared/arithmetic.h"

namespace gpuproj {

bool proves_empty(const Iterate& iterate, std::vector<double>& ray, Effort& effort) {
  const Problem& problem = iterate.problem;
  effort.work += 2 * problem.rows.entries();
  double largest = 0;
  for (int i = 0; i < problem.m(); ++i) {
    if (iterate.is_soft(i)) ray[i] = 0;
    largest = larger(largest, std::abs(ray[i]));
  }
  if (!(largest > 0 && largest < kInfinity)) return false;

  double margin = 0, terms = 0;
  for (int i = 0; i < problem.m(); ++i) {
    ray[i] /= largest;
    const double bound = ray[i] > 0 ? iterate.row_lower[i] : iterate.row_upper[i];
    if (std::abs(ray[i]) < 1e-15 || std::isinf(bound)) {
      ray[i] = 0;
      continue;
    }
    margin += ray[i] * bound;
    terms += std::abs(ray[i] * bound);
  }

  // An unbounded column must feel no pull, but for rounding.
  double leak = 0, worst_leak = 0, pull_terms = 0, extent = 1;
  for (int j = 0; j < problem.n(); ++j) {
    double pull = 0, size = 0;
    problem.columns.each(j, [&](int i, double a) {
      pull += a * ray[i];
      size += std::abs(a * ray[i]);
    });
    pull_terms = larger(pull_terms, size);
    if (size > 0) extent = larger(extent, std::abs(iterate.x[j]));
    if (pull == 0) continue;
    const double bound = pull > 0 ? iterate.upper[j] : iterate.lower[j];
    if (std::isinf(bound)) {
      leak += std::abs(pull);
      worst_leak = larger(worst_leak, std::abs(pull));
    } else {
      margin -= pull * bound;
      terms += std::abs(pull * bound);
    }
  }
  return worst_leak <= 1e-12 * pull_terms && margin > 1e-13 * terms + 100 * leak * extent;
}

void refine_ray(const Iterate& iterate, Factor& factor, std::vector<double>& ray, Effort& effort) {
  const Problem& problem = iterate.problem;
  std::vector<double> excess(iterate.analysis.nodes());
  for (int j = 0; j < problem.n(); ++j) {
    if (iterate.face.is_free(j))
      problem.columns.add_to(j, problem.columns.dot(j, ray.data()), excess.data());
  }
  for (int i = 0; i < problem.m(); ++i) excess[i] *= iterate.face.is_active(i);
  factor.solve(excess.data(), effort);
  for (int i = 0; i < problem.m(); ++i) ray[i] -= excess[i];
  effort.work += 2 * problem.rows.entries();
}

}  // namespace gpuproj
