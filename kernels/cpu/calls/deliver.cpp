#include "cpu/calls/deliver.h"

#include <algorithm>

namespace gpuproj {
namespace {

Answers::Status status_of_failure(Outcome outcome) {
  return outcome == kPending     ? Answers::kTimeLimit
         : outcome == kExhausted ? Answers::kIterationLimit
         : outcome == kInvalid   ? Answers::kInvalidInput
                                 : Answers::kInaccurate;
}

}  // namespace

int deliver(const LaneKernels& kernels, const Problem& given_problem, const Given& given,
            const Reduction& reduction, const Points& reduced, double tol, bool counts_blur,
            const Answers& answers) {
  const std::ptrdiff_t m = given_problem.m(), n = given_problem.n();
  const double* const weights =
      reduction.inverse_weights.empty() ? nullptr : reduction.inverse_weights.data();
  const int lanes = given.count == 1 || given.entries.data ? 1 : kernels.lanes;
  const auto certifier =
      lanes == 1 ? make_lone_certifier(given_problem, weights)
                 : std::unique_ptr<Certifier>(kernels.new_certifier(given_problem, given, weights));
  std::vector<double> room(answers.is_single ? lanes * n : 0);
  Candidate candidates[kMostLanes];
  int unsolved = 0;
  for (int first = 0; first < given.count; first += lanes) {
    const int count = std::min(lanes, given.count - first);
    for (int lane = 0, point = first; lane < count; ++lane, ++point) {
      Candidate& each = candidates[lane];
      double* const x =
          answers.is_single ? room.data() + lane * n : static_cast<double*>(answers.x) + point * n;
      double* const multipliers = answers.multipliers + point * m;
      each.given.read(given, given_problem, point);
      each.x = x;
      each.multipliers = multipliers;
      if (reduced.outcome[point] == kInvalid) {
        std::fill_n(x, n, std::numeric_limits<double>::quiet_NaN());
        std::fill_n(multipliers, m, std::numeric_limits<double>::quiet_NaN());
      } else {
        reduction.restore(given_problem, each.given, reduced, point, x, multipliers);
      }
      if (answers.is_single) {
        round_within(x, each.given.lower, each.given.upper, n,
                     static_cast<float*>(answers.x) + point * n);
      }
    }
    Errors errors[kMostLanes];
    certifier->measure(candidates, count, errors);
    for (int point = first; point < first + count; ++point) {
      const Errors& error = errors[point - first];
      answers.errors[point] = counts_blur ? error.whole : error.backward;
      const bool is_solved = answers.errors[point] <= tol;
      answers.status[point] =
          is_solved ? Answers::kSolved : status_of_failure(reduced.outcome[point]);
      unsolved += !is_solved;
    }
  }
  return unsolved;
}

}  // namespace gpuproj
