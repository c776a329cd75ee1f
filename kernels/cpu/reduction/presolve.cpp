#include "cpu/reduction/presolve.h"

#include <algorithm>

namespace gpuproj {
namespace {

// A long row may be visited in every round, so a chain of implications must not set their number.
constexpr int kMostRounds = 32;

class Presolver {
 public:
  Presolver(const Problem& problem, Bounds bounds, const Varying& varying)
      : problem_(problem), varying_(varying), noise_(problem.n()), has_changed_(problem.n()) {
    result_.bounds = std::move(bounds);
    result_.is_kept.assign(problem.m(), true);
    result_.fixed_parts.resize(problem.m());
  }

  Presolved run() {
    std::vector<char> is_due(result_.is_kept);
    for (int round = 0; round < kMostRounds; ++round) {
      for (int i = 0; i < problem_.m(); ++i) {
        if (std::exchange(is_due[i], false) && can_remove(i)) result_.is_kept[i] = false;
      }
      if (changed_.empty()) break;
      for (int j : std::exchange(changed_, {})) {
        has_changed_[j] = false;
        problem_.columns.each(j, [&](int i, double) { is_due[i] = result_.is_kept[i]; });
      }
    }
    substitute_fixed_variables();
    return std::move(result_);
  }

 private:
  // A row, with its fixed variables moved into its bounds.
  struct Row {
    double lower, upper;
    double fixed = 0, fixed_terms = 0;  // what has moved, and its size
    double least = 0, most = 0;         // of its activity, within the variables' bounds
    int count = 0, last_column = 0;
    double last_value = 0;

    bool is_vacuous() const {
      return count == 0 && lower <= kEqualShare * fixed_terms &&
             upper >= -kEqualShare * fixed_terms;
    }

    bool meets(double extreme, double bound) const {
      return std::isfinite(extreme) &&
             std::abs(extreme - bound) <= kEqualShare * (std::abs(extreme) + fixed_terms);
    }
  };

  bool is_fixed(int j) const { return lower_[j] == upper_[j] && !varying_.columns[j]; }

  Row summarize(int i) const {
    Row row{result_.bounds.row_lower[i], result_.bounds.row_upper[i]};
    problem_.rows.each(i, [&](int j, double a) {
      if (is_fixed(j)) {
        row.fixed += a * lower_[j];
        row.fixed_terms += std::abs(a * lower_[j]);
        return;
      }
      row.least += varying_.columns[j] ? -kInfinity : std::min(a * lower_[j], a * upper_[j]);
      row.most += varying_.columns[j] ? kInfinity : std::max(a * lower_[j], a * upper_[j]);
      ++row.count;
      row.last_column = j;
      row.last_value = a;
    });
    row.lower -= row.fixed;
    row.upper -= row.fixed;
    return row;
  }

  // Where it returns true, the variables' bounds have taken over the row's work.
  bool can_remove(int i) {
    if (varying_.rows[i]) return false;
    const Row row = summarize(i);
    if (row.count == 0) return row.is_vacuous();
    if (row.count == 1 && !varying_.columns[row.last_column]) return absorb_singleton(i, row);
    if (row.least >= row.lower && row.most <= row.upper) return true;
    const bool is_forced_up = row.meets(row.most, row.lower);
    if (!is_forced_up && !row.meets(row.least, row.upper)) return false;
    force(i, is_forced_up ? 1 : -1);
    return true;
  }

  bool absorb_singleton(int i, const Row& row) {
    const int j = row.last_column;
    const double a = row.last_value, sign = a > 0 ? 1 : -1;
    const Interval own(row.lower, row.upper, a);
    double lower = std::max(own.lower, lower_[j]), upper = std::min(own.upper, upper_[j]);
    noise_[j] = std::max(noise_[j], row.fixed_terms / std::abs(a));
    const double slack = kEqualShare * (noise_[j] + std::min(std::abs(lower), std::abs(upper)));
    if (!(lower - upper <= slack)) return false;
    // Bounds that only rounding keeps apart meet, within the variable's earlier bounds.
    if (std::isfinite(slack) && upper - lower <= slack) {
      lower = upper = std::max(std::min(lower, upper), lower_[j]);
    }
    if (own.lower > lower_[j]) {
      add_to_push(j, a, lower);
      end_push(i, sign);
    }
    if (own.upper < upper_[j]) {
      add_to_push(j, a, upper);
      end_push(i, -sign);
    }
    set_bounds(j, lower, upper);
    return true;
  }

  // Only one corner of the variables' bounds meets this row.
  void force(int i, double sign) {
    problem_.rows.each(i, [&](int j, double a) {
      if (is_fixed(j)) return;
      const double corner = sign * a > 0 ? upper_[j] : lower_[j];
      add_to_push(j, a, corner);
      set_bounds(j, corner, corner);
    });
    end_push(i, sign);
  }

  void set_bounds(int j, double lower, double upper) {
    if (lower == lower_[j] && upper == upper_[j]) return;
    lower_[j] = lower;
    upper_[j] = upper;
    if (!std::exchange(has_changed_[j], true)) changed_.push_back(j);
  }

  void add_to_push(int j, double a, double bound) {
    result_.pushes.columns.push(j, a);
    result_.pushes.bounds.push_back(bound);
  }

  void end_push(int i, double sign) {
    result_.pushes.columns.end_line();
    result_.pushes.rows.push_back(i);
    result_.pushes.signs.push_back(sign);
  }

  void substitute_fixed_variables() {
    Sparse& rows = result_.rows;
    rows.width = problem_.n();
    rows.reserve(problem_.rows.entries());
    for (int i = 0; i < problem_.m(); rows.end_line(), ++i) {
      if (!result_.is_kept[i]) continue;
      const Row row = summarize(i);
      result_.is_kept[i] = varying_.rows[i] || !row.is_vacuous();
      result_.fixed_parts[i] = row.fixed;
      result_.bounds.row_lower[i] = row.lower;
      result_.bounds.row_upper[i] = row.upper;
      problem_.rows.each(i, [&](int j, double a) {
        if (!is_fixed(j)) rows.push(j, a);
      });
    }
  }

  const Problem& problem_;
  const Varying& varying_;
  Presolved result_;
  std::vector<double>& lower_ = result_.bounds.lower;
  std::vector<double>& upper_ = result_.bounds.upper;
  std::vector<double> noise_;  // by column: the size of the terms that formed its bounds
  std::vector<char> has_changed_;
  std::vector<int> changed_;
};

}  // namespace

Presolved presolve(const Problem& problem, Bounds bounds, const Varying& varying) {
  return Presolver(problem, std::move(bounds), varying).run();
}

}  // namespace gpuproj
