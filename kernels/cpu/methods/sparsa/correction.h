// The dual problem for a change in a tile's multipliers, which floats can solve.
//
// It is centred on the iterate, and scaled to the gaps there. So each correction adds five or six
// digits, however many the iterate has.
#pragma once

#include "cpu/base/singles.h"
#include "cpu/methods/tile.h"

namespace gpuproj::GPUPROJ_TARGET {

class Correction {
 public:
  struct Evaluation {
    TrialSums<Singles> sums;
    Singles gap, length;  // the largest of the rows' gaps, and of the changes
  };

  Correction(const Problem& problem, const Tile& tile)
      : problem_(problem),
        tile_(tile),
        by_row_(problem.rows.value.begin(), problem.rows.value.end()),
        by_column_(problem.columns.value.begin(), problem.columns.value.end()),
        rooms_(problem.n()),
        shifts_(problem.n()),
        rows_(problem.m()),
        penalties_(tile.is_soft() ? problem.m() : 0),
        trial_(problem.m()),
        own_by_row_(tile.matrix.entries.size()),
        own_by_column_(own_by_row_.size()) {}

  // `unclipped` is y + A'multipliers, and `activity` is A x.
  void centre_on(const Packs& multipliers, const Packs& unclipped, const Packs& activity,
                 const Pack& unit) {
    const Pack per_unit = Pack(1) / (unit_ = unit);
    const auto scaled = [&](const Pack& value)
                            GPUPROJ_LAMBDA { return narrowed(value * per_unit); };
    const Singles zero(0);
    for (int j = 0, n = problem_.n(); j < n; ++j)
      rooms_[j] = {scaled(tile_.lower[j] - unclipped[j]), scaled(tile_.upper[j] - unclipped[j])};
    for (int i = 0, m = problem_.m(); i < m; ++i) {
      const Singles lower = scaled(tile_.row_lower[i] - activity[i]),
                    upper = scaled(tile_.row_upper[i] - activity[i]);
      const Singles start = scaled(multipliers[i]);
      rows_[i] = {lower, upper, start, row_target(start, zero, lower, upper), zero, zero, zero};
      trial_[i] = zero;
      if (!tile_.is_soft()) continue;
      const Pack penalty = tile_.penalty[i];
      penalties_[i] = {zero - scaled(penalty + multipliers[i]), scaled(penalty - multipliers[i])};
    }
    for (std::size_t p = 0; p < own_by_row_.size(); ++p) {
      own_by_row_[p] = narrowed(tile_.matrix.rows.own[p]);
      own_by_column_[p] = narrowed(tile_.matrix.columns.own[p]);
    }
  }

  // The lanes that are `accepted` move to their last trial first.
  void propose(const SingleMask& accepted, const Singles& step) {
    const Singles zero(0);
    for (int i = 0, m = problem_.m(); i < m; ++i) {
      Row& row = rows_[i];
      const Singles change = row.change = choose(accepted, trial_[i], row.change);
      const Singles activity = row.activity = choose(accepted, row.trial_activity, row.activity);
      const Singles next = prox(change, activity, row.lower, row.upper, step, zero - row.start);
      trial_[i] = tile_.is_soft() ? clip(next, penalties_[i].lower, penalties_[i].upper) : next;
    }
  }

  Evaluation evaluate() {
    return own_by_row_.empty() ? evaluate(by_column_.data(), by_row_.data())
                               : evaluate(own_by_column_.data(), own_by_row_.data());
  }

  // A multiplier that has reached zero or its penalty takes that exactly.
  void apply(const SingleMask& accepted, Packs& multipliers) const {
    const Pack zero(0);
    for (int i = 0, m = problem_.m(); i < m; ++i) {
      const Pack change = widened(choose(accepted, trial_[i], rows_[i].change));
      const Pack side = widened(rows_[i].start) + change, sum = multipliers[i] + unit_ * change;
      multipliers[i] = choose(side * sum > zero, sum, zero);
      if (!tile_.is_soft()) continue;
      const Pack most = tile_.penalty[i], least = zero - most;
      multipliers[i] = choose(
          change >= widened(penalties_[i].upper), most,
          choose(change <= widened(penalties_[i].lower), least, clip(multipliers[i], least, most)));
    }
  }

 private:
  struct Row {
    Singles lower, upper;
    Singles start, first_target;  // the multiplier at the centre, and the bound that it is held to
    Singles change, activity, trial_activity;
  };

  // Calls visit(line, its product with `dense`).
  template <class Entry, class Visit>
  GPUPROJ_MEMBER static void each_line(const Sparse& lines, const Entry* values,
                                       const Singles* dense, Visit visit) {
    const int *const start = lines.start.data(), *const index = lines.index.data();
    for (int line = 0, count = lines.lines(); line < count; ++line) {
      Singles even(0), odd(0);
      long p = start[line];
      const long end = start[line + 1];
      if (end - p == 2) {  // as in a network
        visit(line,
              Singles(values[p]) * dense[index[p]] + Singles(values[p + 1]) * dense[index[p + 1]]);
        continue;
      }
      for (; p + 1 < end; p += 2) {
        even = even + Singles(values[p]) * dense[index[p]];
        odd = odd + Singles(values[p + 1]) * dense[index[p + 1]];
      }
      if (p < end) even = even + Singles(values[p]) * dense[index[p]];
      visit(line, even + odd);
    }
  }

  template <class Entry>
  Evaluation evaluate(const Entry* by_column, const Entry* by_row) {
    const Singles zero(0);
    Singles loss(0), *const shifts = shifts_.data();
    const Range<Singles>* const rooms = rooms_.data();
    const Singles* const trials = trial_.data();
    each_line(problem_.columns, by_column, trials, [&](int j, const Singles& pull) GPUPROJ_LAMBDA {
      const Singles reached = clip(pull, rooms[j].lower, rooms[j].upper);
      const Singles shift = shifts[j] = reached - clip(zero, rooms[j].lower, rooms[j].upper);
      loss = loss + shift * (Singles(0.5) * shift + (pull - reached));
    });
    Evaluation found{{zero - loss, loss, zero, zero, zero}, zero, zero};
    Row* const rows = rows_.data();
    const Range<Singles>* const penalties = tile_.is_soft() ? penalties_.data() : nullptr;
    each_line(problem_.rows, by_row, shifts, [&](int i, const Singles& activity) GPUPROJ_LAMBDA {
      Row& row = rows[i];
      const Singles trial = trials[i];
      const Singles target = row_target(row.start + trial, activity, row.lower, row.upper);
      row.trial_activity = activity;
      add_trial_row(found.sums, trial, activity, row.change, row.activity,
                    trial * target + row.start * (target - row.first_target));
      Singles gap = target - activity;
      if (penalties) {
        gap = choose(trial == penalties[i].upper, smaller(gap, zero), gap);
        gap = choose(trial == penalties[i].lower, larger(gap, zero), gap);
      }
      found.gap = larger(found.gap, magnitude(gap));
      found.length = larger(found.length, magnitude(trial));
    });
    return found;
  }

  const Problem& problem_;
  const Tile& tile_;
  const std::vector<float> by_row_, by_column_;
  std::vector<Range<Singles>> rooms_;  // the pulls within which a variable is free
  std::vector<Singles> shifts_;        // of x
  std::vector<Row> rows_;
  std::vector<Range<Singles>> penalties_;  // the changes that they allow
  std::vector<Singles> trial_, own_by_row_, own_by_column_;
  Pack unit_;
};

}  // namespace gpuproj::GPUPROJ_TARGET
