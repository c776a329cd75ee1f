#include "cpu/certifier.h"

#include <algorithm>
#include <optional>

#include "cpu/kkt_check.h"
#include "cpu/vectorized.h"

namespace gpuproj {
namespace {

struct OwnValues {
  double by_row(int p) const { return entries[p]; }
  double by_column(int p) const { return entries[places[p]]; }
  double to_given(int) const { return 1; }
  double to_unit(int i) const { return inverse_maxima[i]; }

  const double* entries;
  const int* places;
  const double* inverse_maxima;
};

class LoneCertifier : public Certifier {
 public:
  LoneCertifier(const Problem& problem, const double* inverse_weights)
      : problem_(problem), inverse_weights_(inverse_weights) {}

  void measure(const Candidate* one, int, double* error) override {
    *error = one->given.entries ? on_own_matrix(*one) : on_shared_matrix(*one);
  }

 private:
  GPUPROJ_VECTORIZED double on_shared_matrix(const Candidate& one) {
    return check_.error(problem_, SharedValues<double>(problem_), one.given, one.x, one.multipliers,
                        inverse_weights_);
  }

  GPUPROJ_VECTORIZED double on_own_matrix(const Candidate& one) {
    const double* const entries = one.given.entries;
    const Sparse& rows = problem_.rows;
    if (!own_) {
      own_.emplace(problem_);
      places_ = rows.places_of_transposed(problem_.columns);
    }
    // Zeros may split a block, so the blocks are found again whenever those move.
    double* const pattern = own_->rows.value.data();
    long moved = 0;
#pragma omp simd reduction(+ : moved)
    for (int p = 0; p < rows.entries(); ++p) moved += (pattern[p] == 0) != (entries[p] == 0);
    if (moved) {
      std::copy_n(entries, rows.entries(), pattern);
      own_->blocks = Blocks(own_->rows);
    }
    for (int i = 0; i < problem_.m(); ++i) {
      double largest = 0;
      const int end = rows.start[i + 1];
#pragma omp simd reduction(max : largest)
      for (int p = rows.start[i]; p < end; ++p) largest = larger(largest, magnitude(entries[p]));
      own_->to_unit[i] = largest > 1e-300 ? 1 / largest : 1;
    }
    const OwnValues values{entries, places_.data(), own_->to_unit.data()};
    return check_.error(*own_, values, one.given, one.x, one.multipliers, inverse_weights_);
  }

  const Problem& problem_;
  const double* const inverse_weights_;
  KktCheck<double> check_;
  std::optional<Problem> own_;
  std::vector<int> places_;
};

}  // namespace

std::unique_ptr<Certifier> make_lone_certifier(const Problem& problem,
                                               const double* inverse_weights) {
  return std::make_unique<LoneCertifier>(problem, inverse_weights);
}

}  // namespace gpuproj
