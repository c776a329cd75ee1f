#include "cpu/certificate/sweep.h"

#include <algorithm>

#include "cpu/base/vectorized.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

GPUPROJ_VECTORIZED void round_into(const double* x, const float* least, const float* most, int n,
                                   float* out) {
#pragma omp simd
  for (int j = 0; j < n; ++j) out[j] = clip(static_cast<float>(x[j]), least[j], most[j]);
}

}  // namespace

Judge::Judge(const Problem& problem, const Sweep& sweep)
    : problem_(problem), sweep_(sweep), m_(problem.m()), n_(problem.n()) {}

bool Judge::read(int point) {
  const Given& given = sweep_.given;
  candidate_.given.read(given, problem_, read_point_ = point);
  const bool is_valid = candidate_.given.is_valid(
      problem_, !has_valid_bounds_ || given.row_lower.stride || given.row_upper.stride,
      !has_valid_bounds_ || given.lower.stride || given.upper.stride);
  has_valid_bounds_ |= is_valid;
  return is_valid;
}

double* Judge::x(int point) {
  if (!sweep_.answers.is_single) return static_cast<double*>(sweep_.answers.x) + point * n_;
  workspace_.resize(n_);
  return workspace_.data();
}

void Judge::round(int point, const double* found, float* out) {
  if (least_.empty() && read_point_ != point)
    candidate_.given.read_box(sweep_.given, problem_, point);
  const double *lower = given().lower, *upper = given().upper;
  if (sweep_.given.lower.stride || sweep_.given.upper.stride || sweep_.given.count < 4)
    return round_within(found, lower, upper, n_, out);
  if (least_.empty()) {
    least_.resize(n_);
    most_.resize(n_);
    round_within(lower, lower, upper, n_, least_.data());
    round_within(upper, lower, upper, n_, most_.data());
  }
  round_into(found, least_.data(), most_.data(), n_, out);
}

void Judge::conclude(int point, const double* found, double error, int steps) {
  const Answers& answers = sweep_.answers;
  sweep_.counters[point][kIterations] += steps;
  if (!(error <= sweep_.tol)) {
    if (read_point_ != point) read(point);
    if (!certifier_) certifier_ = make_lone_certifier(problem_, sweep_.inverse_weights);
    candidate_.x = found;
    candidate_.multipliers = multipliers(point);
    Errors parts;
    certifier_->measure(&candidate_, 1, &parts);
    if (!((error = parts.whole) <= sweep_.tol)) return;
  }
  if (answers.is_single) {
    round(point, found, static_cast<float*>(answers.x) + point * n_);
  } else if (found != x(point)) {
    std::copy_n(found, n_, x(point));
  }
  accept(point, error, 0);
}

}  // namespace gpuproj
