#include "cpu/methods/finisher/conjugate_gradients.h"

#include <algorithm>
#include <numeric>

namespace gpuproj {

ConjugateGradients::ConjugateGradients(const Problem& problem, const Face& face, double shift)
    : problem_(problem), shift_(shift), pull_(problem.n()) {
  for (int i = 0; i < problem.m(); ++i) {
    if (!face.is_active(i)) continue;
    double squares = shift;
    problem.rows.each(i, [&](int j, double a) {
      if (!face.is_free(j)) return;
      rows_.push(j, a);
      squares += a * a;
    });
    rows_.end_line();
    active_.push_back(i);
    diagonal_.push_back(squares);
  }
}

// A Gauss-Seidel sweep down the rows, and one back up.
void ConjugateGradients::precondition(const std::vector<double>& residual,
                                      std::vector<double>& result) {
  std::fill(pull_.begin(), pull_.end(), 0);
  std::fill(result.begin(), result.end(), 0);
  const auto relax = [&](int k) {
    const double change =
        (residual[k] - rows_.dot(k, pull_.data()) - shift_ * result[k]) / diagonal_[k];
    result[k] += change;
    rows_.add_to(k, change, pull_.data());
  };
  for (int k = 0; k < rows_.lines(); ++k) relax(k);
  for (int k = rows_.lines() - 1; k >= 0; --k) relax(k);
}

void ConjugateGradients::multiply(const std::vector<double>& vector, std::vector<double>& result) {
  std::fill(pull_.begin(), pull_.end(), 0);
  for (int k = 0; k < rows_.lines(); ++k) rows_.add_to(k, vector[k], pull_.data());
  for (int k = 0; k < rows_.lines(); ++k)
    result[k] = rows_.dot(k, pull_.data()) + shift_ * vector[k];
}

bool ConjugateGradients::solve(const std::vector<double>& gradient, std::vector<double>& direction,
                               double reduction, int most_steps, Effort& effort, Stop& stop) {
  const auto dot = [](const std::vector<double>& a, const std::vector<double>& b) {
    return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
  };
  const int size = rows_.lines();
  std::vector<double> residual(size), search(size), image(size);
  for (int k = 0; k < size; ++k) residual[k] = gradient[active_[k]];
  std::fill(direction.begin(), direction.end(), 0);
  const double goal = reduction * reduction * dot(residual, residual);
  double previous = kInfinity;
  for (int step = 0; step < most_steps && !stop.requested(); ++step) {
    effort.work += step_work(problem_);
    precondition(residual, image);
    const double energy = dot(residual, image);
    if (!(energy > 0)) return true;
    for (int k = 0; k < size; ++k) search[k] = image[k] + energy / previous * search[k];
    previous = energy;
    multiply(search, image);
    const double length = energy / dot(search, image);
    for (int k = 0; k < size; ++k) {
      direction[active_[k]] += length * search[k];
      residual[k] -= length * image[k];
    }
    if (dot(residual, residual) <= goal) return true;
  }
  return false;
}

}  // namespace gpuproj
