#include "cpu/methods/closed_forms/disjoint_rows.h"

#include <algorithm>
#include <cmath>

#include "cpu/base/vectorized.h"
#include "cpu/certificate/sweep.h"
#include "cpu/methods/closed_forms/row_passes.h"

namespace gpuproj {
namespace {

class DisjointRows {
 public:
  DisjointRows(const Problem& problem, const double* inverse_weights, bool shares_box)
      : rows_(problem.rows), shares_box_(shares_box) {
    is_in_order_ = rows_.entries() == problem.n();
    for (int p = 0; p < rows_.entries(); ++p) is_in_order_ &= rows_.index[p] == p;
    if (inverse_weights) weigh(inverse_weights);
    gathered_.resize(is_in_order_ ? 0 : 4 * rows_.index.size());
  }

  GPUPROJ_VECTORIZED void weigh(const double* inverse_weights) {
    along_.resize(rows_.entries());
    for (int p = 0; p < rows_.entries(); ++p)
      along_[p] = rows_.value[p] * inverse_weights[is_in_order_ ? p : rows_.index[p]];
  }

  // The multipliers come in as guesses. Returns at least the KKT error, or NaN if it found no
  // answer.
  GPUPROJ_VECTORIZED double solve(const GivenPoint& given, double* all_x, double* multipliers,
                                  int& steps) {
    const double *y = by_entry(given.y, 0), *lower = by_entry(given.lower, 1),
                 *upper = by_entry(given.upper, 2);
    const double *const a = rows_.value.data(), *const along = along_.empty() ? a : along_.data();
    double* const x = is_in_order_ ? all_x : gathered_.data() + 3 * rows_.index.size();
    for (int i = static_cast<int>(is_uniform_.size()); i < rows_.lines(); ++i) {
      is_uniform_.push_back(
          shares_box_ && are_uniform({a, along, lower, upper}, rows_.start[i], rows_.start[i + 1]));
    }
    ErrorBound<double> error;
    for (int i = 0; i < rows_.lines(); ++i) {
      const int p = rows_.start[i], count = rows_.count(i);
      const double least = given.row_lower[i], most = given.row_upper[i];
      const auto solve_row = [&](const auto& row) GPUPROJ_LAMBDA {
        auto moved = row;
        double last = 0;
        if (!solve_one_row(moved, least, most, multipliers[i], last, steps)) return false;
        const RowSums sums = moved.write(last, x + p);
        error.add_row(multipliers[i], sums.activity, sums.terms, least, most);
        for (int k = p; k < p + count && moved.y != row.y; ++k)
          add_drift(error, x[k], y[k], multipliers[i] * along[k], lower[k], upper[k]);
        return true;
      };
      const bool is_solved =
          is_uniform_[i] ? solve_row(Row<Same>{
                               count, y + p, {a[p]}, {along[p]}, {lower[p]}, {upper[p]}, x + p})
                         : solve_row(Row<const double*>{count, y + p, a + p, along + p, lower + p,
                                                        upper + p, x + p});
      if (!is_solved) return std::numeric_limits<double>::quiet_NaN();
    }
    if (is_in_order_) return error.value();
    for (int j = 0; j < rows_.width; ++j)
      all_x[j] = clip(given.y[j], given.lower[j], given.upper[j]);
    for (int p = 0; p < rows_.entries(); ++p) all_x[rows_.index[p]] = x[p];
    return error.value();
  }

  // Over a long row, the last point's multiplier is a good guess, unless that point was far larger.
  void guess(const double* last, double size, double* multipliers) const {
    for (int i = 0; i < rows_.lines(); ++i) {
      const bool is_useful = last && rows_.count(i) > 32 &&
                             std::abs(last[i] * rows_.value[rows_.start[i]]) <= 10 * size;
      if (multipliers[i] == 0 && is_useful) multipliers[i] = last[i];
    }
  }

 private:
  const double* by_entry(const double* by_column, std::size_t slot) {
    if (is_in_order_) return by_column;
    double* const values = gathered_.data() + slot * rows_.index.size();
    for (int p = 0; p < rows_.entries(); ++p) values[p] = by_column[rows_.index[p]];
    return values;
  }

  const Sparse& rows_;
  const bool shares_box_;
  bool is_in_order_;
  std::vector<double> along_, gathered_;
  std::vector<char> is_uniform_;
};

}  // namespace

void solve_disjoint_rows(const Problem& problem, const Points& points, Stop& stop) {
  DisjointRows method(problem, nullptr, !points.lower.stride && !points.upper.stride);
  GivenPoint own;
  const double* last = nullptr;
  for (int point = 0; point < points.count; ++point) {
    if (point % 64 == 0 && stop.requested()) return;
    if (points.outcome[point] != kPending) continue;
    own.y = points.y[point];
    own.row_lower = points.row_lower[point];
    own.row_upper = points.row_upper[point];
    own.lower = points.lower[point];
    own.upper = points.upper[point];
    double* const multipliers = points.multipliers[point];
    method.guess(last, points.size[point], multipliers);
    if (std::isnan(
            method.solve(own, points.x[point], multipliers, points.counters[point][kIterations]))) {
      std::fill_n(multipliers, problem.m(), 0);
      continue;
    }
    points.outcome[point] = kFinished;
    last = multipliers;
  }
}

void sweep_disjoint_rows(const Problem& problem, const Sweep& sweep) {
  const Given& given = sweep.given;
  DisjointRows method(problem, sweep.inverse_weights,
                      !given.lower.stride && !given.upper.stride && !given.weights.stride);
  Judge judge(problem, sweep);
  std::vector<double> workspace;
  const double* last = nullptr;
  for (int point = 0; point < given.count && !sweep.must_stop(point); ++point) {
    if (sweep.answers.status[point] == Answers::kSolved || !judge.read(point)) continue;
    double *const x = judge.x(point), *const multipliers = judge.multipliers(point);
    std::fill_n(multipliers, problem.m(), 0);
    if (given.start.data)
      method.guess(given.start.read(point, problem.m(), workspace), judge.given().size,
                   multipliers);
    method.guess(last, judge.given().size, multipliers);
    if (given.weights.data) method.weigh(judge.given().inverse_weights);
    int steps = 0;
    const double error = method.solve(judge.given(), x, multipliers, steps);
    if (std::isnan(error)) continue;
    judge.conclude(point, x, error, steps);
    last = multipliers;
  }
}

}  // namespace gpuproj
