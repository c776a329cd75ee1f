#include "cpu/certificate/origin.h"

#include <numeric>

#include "shared/wide.h"

namespace gpuproj {
namespace {

// Shewchuk's expansion: doubles of rising size that share no digit.
class ExactSum {
 public:
  void add_product(double a, double b) {
    const Wide<double> product = exact_product(a, b);
    add(product.low);
    add(product.high);
  }

  double take() {
    const double sum = std::accumulate(parts_.begin(), parts_.end(), 0.0);
    parts_.clear();
    return sum;
  }

 private:
  void add(double value) {
    if (value == 0) return;
    std::size_t kept = 0;
    for (double part : parts_) {
      const Wide<double> sum = exact_sum(value, part);
      if (sum.low != 0) parts_[kept++] = sum.low;
      value = sum.high;
    }
    parts_.resize(kept);
    parts_.push_back(value);
  }

  std::vector<double> parts_;
};

}  // namespace

void move_origin(const Problem& problem, const double* entries, const double* weights,
                 const double* y, const double* multipliers, int count, double* moved) {
  const Sparse& columns = problem.columns;
  const std::vector<int> places =
      entries ? problem.rows.places_of_transposed(columns) : std::vector<int>();
  const std::ptrdiff_t m = problem.m();
  ExactSum sum;
  for (int j = 0; j < problem.n(); ++j) {
    const double weight = weights ? weights[j] : 1;
    sum.add_product(weight, y[j]);
    for (int p = columns.start[j]; p < columns.start[j + 1]; ++p) {
      const double a = entries ? entries[places[p]] : columns.value[p];
      for (int k = 0; k < count; ++k) sum.add_product(a, multipliers[k * m + columns.index[p]]);
    }
    moved[j] = sum.take() / weight;
  }
}

}  // namespace gpuproj
