#include "cpu/calls/reduced_chunk.h"

#include <algorithm>

#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

Answers::Status status_of_failure(Outcome outcome) {
  return outcome == kPending      ? Answers::kTimeLimit
         : outcome == kEmpty      ? Answers::kUncheckedRay
         : outcome == kExhausted  ? Answers::kIterationLimit
         : outcome == kInvalid    ? Answers::kInvalidInput
         : outcome == kHandedOver ? Answers::kHandedOver
                                  : Answers::kInaccurate;
}

// Whether scaling would change none of them.
bool are_zero_or_infinite(const std::vector<double>& bounds) {
  return std::all_of(bounds.begin(), bounds.end(),
                     [](double each) { return each == 0 || std::isinf(each); });
}

}  // namespace

ReducedChunk::ReducedChunk(const Problem& problem, const Given& chunk, const Reduction& mapping,
                           double floor_share, PerPoint<std::int32_t> counters)
    : given_problem(problem), given(chunk), reduction(mapping), outcomes_(chunk.count) {
  const std::ptrdiff_t count = given.count, m = reduction.problem.m(), n = reduction.problem.n();
  const bool has_weights = given.weights.data, has_matrix = has_weights || given.entries.data;
  const bool is_soft = given.penalty.data;
  int own_sides = given.own_sides;
  const std::ptrdiff_t entries = has_matrix ? reduction.problem.rows.entries() : 0;
  const auto shared = reduction.bounds.sides();
  PerPoint<const double>* const sides[] = {&points.row_lower, &points.row_upper, &points.lower,
                                           &points.upper};
  std::ptrdiff_t size =
      count * ((2 + has_weights) * n + (1 + has_matrix + is_soft) * m + 1 + entries);
  for (int k = 0; k < 4; ++k) {
    const bool is_scaled =
        (k < 2 && given.entries.data) ||
        (has_weights && (own_sides >> k & 1 || !are_zero_or_infinite(*shared[k])));
    const bool varies = (given.*Given::kSides[k]).stride || is_scaled;
    own_sides |= is_scaled << k;
    *sides[k] = {shared[k]->data(), varies * (k < 2 ? m : n)};
    if (own_sides >> k & 1) size += (varies ? count : 1) * (k < 2 ? m : n);
  }
  memory_.reset(new double[size]);
  Pieces<double> pieces{memory_.get()};
  for (int k = 0; k < 4; ++k) {
    if (!(own_sides >> k & 1)) continue;
    double* const workspace =
        pieces.take(sides[k]->stride ? count * sides[k]->stride : shared[k]->size());
    if (!sides[k]->stride) std::copy(shared[k]->begin(), shared[k]->end(), workspace);
    sides[k]->data = workspace;
  }
  points.count = given.count;
  points.y = {pieces.take(count * n), n};
  points.x = {pieces.take(count * n), n};
  points.multipliers = {pieces.take(count * m), m};
  double* const sizes = pieces.take(count);
  points.size = sizes;
  if (entries) points.entries = {pieces.take(count * entries), entries};
  if (is_soft) points.penalty = {pieces.take(count * m), m};
  if (has_weights) scales_.columns = {pieces.take(count * n), n};
  if (has_matrix) scales_.rows = {pieces.take(count * m), m};
  points.outcome = outcomes_.data();
  points.counters = counters;
  reduction.reduce(given_problem, given, points, scales_, own_sides);
  for (int point = 0; point < count; ++point) sizes[point] *= floor_share;
}

int ReducedChunk::deliver(const Lanes& builds, double tol, bool counts_blur,
                          const Answers& answers) const {
  const std::ptrdiff_t m = given_problem.m(), n = given_problem.n();
  const double* const weights =
      reduction.inverse_weights.empty() ? nullptr : reduction.inverse_weights.data();
  const auto [certifier, lanes] = builds.certifier_for(given_problem, given, weights);
  std::vector<double> workspace(answers.is_single ? lanes * n : 0);
  Candidate candidates[kMostLanes];
  int unsolved = 0;
  for (int first = 0; first < given.count; first += lanes) {
    const int count = std::min(lanes, given.count - first);
    for (int lane = 0, point = first; lane < count; ++lane, ++point) {
      Candidate& each = candidates[lane];
      double* const x = answers.is_single ? workspace.data() + lane * n
                                          : static_cast<double*>(answers.x) + point * n;
      double* const multipliers = answers.multipliers + point * m;
      each.given.read(given, given_problem, point);
      each.x = x;
      each.multipliers = multipliers;
      if (points.outcome[point] >= kInvalid) {
        std::fill_n(x, n, std::numeric_limits<double>::quiet_NaN());
        std::fill_n(multipliers, m, std::numeric_limits<double>::quiet_NaN());
      } else {
        reduction.restore(given_problem, each.given, points, scales_, point, x, multipliers);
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
          is_solved ? Answers::kSolved : status_of_failure(points.outcome[point]);
      unsolved += !is_solved;
    }
  }
  return unsolved;
}

}  // namespace gpuproj
