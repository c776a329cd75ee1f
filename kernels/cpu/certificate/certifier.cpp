#include "cpu/certificate/certifier.h"

#include <algorithm>
#include <optional>

#include "cpu/base/vectorized.h"
#include "cpu/certificate/lone_error.h"
#include "shared/dense_metric.h"

namespace gpuproj {
namespace {

class LoneCertifier : public Certifier {
 public:
  LoneCertifier(const Problem& problem, const double* inverse_weights)
      : problem_(problem), inverse_weights_(inverse_weights) {}

  void measure(const Candidate* one, int, Errors* errors) override {
    const GivenPoint& given = one->given;
    const double *origins = one->origins, *origin_terms = one->origin_terms;
    if (given.entries) take_entries(given.entries, !origins && !given.metric);
    if (given.metric) {
      take_metric(given, one->x);
      origins = origins_.data();
      origin_terms = origins + problem_.n();
    }
    const Problem& problem = own_ ? *own_ : problem_;
    const PointView<double> point{given.size,
                                  given.y,
                                  {given.row_lower},
                                  {given.row_upper},
                                  {given.lower},
                                  {given.upper},
                                  problem.to_given.data(),
                                  problem.to_unit.data(),
                                  given.penalty,
                                  {given.inverse_weights, inverse_weights_}};
    const KktError<double> error = kkt_error(Algebra<double>(problem), point, one->x,
                                             one->multipliers, workspace_, origins, origin_terms);
    *errors = {error.backward, error.whole()};
  }

 private:
  void copy_problem() {
    if (own_) return;
    own_.emplace(problem_);
    places_ = problem_.rows.places_of_transposed(problem_.columns);
  }

  // The metric connects variables, as a row does.
  void take_metric(const GivenPoint& given, const double* x) {
    const int m = problem_.m(), n = problem_.n();
    copy_problem();
    Sparse joined = own_->rows;
    origins_.resize(2 * n);
    for (int j = 0; j < n; joined.end_line(), ++j) {
      const Product<double> origin = origin_in_metric(n, given.metric, x, given.y, j);
      origins_[j] = origin.sum;
      origins_[n + j] = origin.terms;
      for (int k = j; k < n; ++k) joined.push(k, given.metric[j * n + k]);
    }
    own_->blocks = Blocks(joined);
    own_->blocks.of_row.resize(m);
  }

  GPUPROJ_VECTORIZED void take_entries(const double* entries, bool finds_blocks) {
    const Sparse& rows = problem_.rows;
    copy_problem();
    // Zeros may split a block, so the blocks are found again whenever those move.
    double* const values = own_->rows.value.data();
    long moved = 0;
#pragma omp simd reduction(+ : moved)
    for (int p = 0; p < rows.entries(); ++p) {
      moved += (values[p] == 0) != (entries[p] == 0);
      values[p] = entries[p];
    }
    if (moved && finds_blocks) own_->blocks = Blocks(own_->rows);
    for (int p = 0; p < rows.entries(); ++p) own_->columns.value[p] = entries[places_[p]];
    for (int i = 0; i < problem_.m(); ++i) {
      const double largest = largest_magnitude(entries + rows.start[i], rows.count(i));
      own_->to_unit[i] = largest > 1e-300 ? 1 / largest : 1;
    }
  }

  const Problem& problem_;
  const double* const inverse_weights_;
  std::optional<Problem> own_;
  std::vector<int> places_;
  std::vector<double> origins_, workspace_;
};

}  // namespace

GPUPROJ_VECTORIZED KktError<double> kkt_error(const Algebra<double>& algebra,
                                              const PointView<double>& point, const double* x,
                                              const double* multipliers,
                                              std::vector<double>& workspace, const double* origins,
                                              const double* origin_terms) {
  using Check = Certificate<double, Algebra<double>, PointView<double>>;
  workspace.resize(Check::entries(algebra.m, algebra.n, algebra.blocks));
  return Check(algebra, point, x, multipliers, {workspace.data()})
      .in_metric(origins, origin_terms)
      .error();
}

std::unique_ptr<Certifier> make_lone_certifier(const Problem& problem,
                                               const double* inverse_weights) {
  return std::make_unique<LoneCertifier>(problem, inverse_weights);
}

}  // namespace gpuproj
