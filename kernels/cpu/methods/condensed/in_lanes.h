// The condensed method. One factor serves the batch, and a point solves a small dense problem.
//
// A round takes each lane's point to the shared face, pivots on the contested constraints, and
// takes their effect through the factor. What a point still violates then joins them, and it starts
// over. With nothing contested, a round finishes the points on that face, and gives the others a
// start.
#pragma once

#include "cpu/methods/condensed/pivots.h"
#include "cpu/methods/condensed/shared_solves.h"
#include "cpu/methods/rules.h"
#include "cpu/methods/tile.h"

namespace gpuproj::GPUPROJ_TARGET {

class Condensed {
 public:
  Condensed(Contest& contest, const Points& points, const CondensedRules& rules)
      : contest_(contest),
        shared_(*contest.shared),
        problem_(shared_.analysis.problem),
        m_(problem_.m()),
        n_(problem_.n()),
        points_(points),
        rules_(rules),
        tile_(problem_, points, shared_.analysis.order.data()),
        unclipped_(n_, Pack(0)),
        x_(unclipped_),
        multipliers_(m_, Pack(0)),
        move_(multipliers_),
        admissible_(multipliers_),
        excess_(multipliers_),
        step_(shared_.analysis.nodes(), Pack(0)),
        is_condensing_(rules.most_work > 0) {}

  CondensedWork run(Stop& stop) {
    if (is_condensing_ && contest_.amplification == 0) measure_amplification();
    amplification_ = Pack(larger(contest_.amplification, 1.0));
    for (int lane = 0; lane < kLanes; ++lane) refill(lane);
    while (tile_.is_busy() && !stop.requested()) {
      tile_.load_y();
      go_to_face();
      if (is_condensing_ && contest_.size()) pivot();
      const Pack error = evaluate();
      const Mask is_open = (tile_.occupancy() > Pack(0)) & !(error <= Pack(rules_.tolerance));
      if (any(is_open)) find_violations();
      work_.all += rules_.round_work;
      for (int lane = 0; lane < kLanes; ++lane) {
        if (tile_.point[lane] >= 0) review(lane, !holds_in(is_open, lane));
      }
      widen();
    }
    return work_;
  }

 private:
  static constexpr double kMostStep = 1e4;  // over the sizes of y and of the shared multipliers
  static constexpr int kMostRefinements = 3, kMostStarts = 30;
  static constexpr int kMostItems = 2000;
  static constexpr double kEnteringShare = 0.01;  // of a point's worst violation
  static constexpr double kMostOfOne = 3;         // times the work that the mean point may take
  // Shares of a round's work.
  static constexpr double kSearchShare = 0.3, kSolveShare = 0.3;

  struct Lane {
    Pivots pivots;
    Pivots::Ending ending = Pivots::kSolved;
    int refinements = 0, starts = 0;
    double work = 0;  // since its last start
  };

  // What goes between the lanes and the pivots, for one item.
  struct Exchange {
    Pack shift{0};  // of what it is given, from the shared face
    Pack given, follower, least, most;
  };

  void refill(int lane) {
    tile_.refill(lane, true);
    lanes_[lane].starts = 0;
    start_over(lane);
  }

  void start_over(int lane) {
    Lane& own = lanes_[lane];
    is_fresh_[lane] = 1;
    own.ending = Pivots::kSolved, own.refinements = 0, own.work = 0, ++own.starts;
  }

  // Where a point's own bound is infinite, the face does not apply: it falls back on `otherwise`.
  GPUPROJ_INLINE Pack finite_or(const Pack& bound, const Pack& otherwise) {
    return choose(magnitude(bound) < Pack(kInfinity), bound, otherwise);
  }

  // A mask would drag the others off, on a face where its variable is free.
  GPUPROJ_MEMBER Pack tamed_y(int j) const {
    return clip(tile_.y[j], Pack(0) - tile_.size, tile_.size);
  }

  GPUPROJ_MEMBER Pack on_face(int j) const {
    const State state = shared_.face.columns[j];
    if (state == kFree) return unclipped_[j] + (tamed_y(j) - tile_.y[j]);
    return finite_or(state == kAtLower ? tile_.lower[j] : tile_.upper[j], tamed_y(j));
  }

  GPUPROJ_MEMBER Pack held_value(int i, const Pack& otherwise) const {
    return finite_or(shared_.face.rows[i] > 0 ? tile_.row_lower[i] : tile_.row_upper[i], otherwise);
  }

  void shift_columns() {
    for (std::size_t k = 0; k < exchange_.size(); ++k) {
      if (!contest_.items[k].is_row) x_[contest_.items[k].line] += exchange_[k].shift;
    }
  }

  // Leaves the step of the multipliers, and what each item is given and what follows after it.
  void go_to_face() {
    const Mask is_fresh = is_fresh_ > Pack(0);
    const Pack zero(0);
    exchange_.resize(is_condensing_ ? contest_.size() : 0);
    for (Exchange& item : exchange_) item.shift = choose(is_fresh, zero, item.shift);
    for (int j = 0; j < n_; ++j) {
      unclipped_[j] = choose(is_fresh, tile_.y[j] + Pack(shared_.pull[j]), unclipped_[j]);
      x_[j] = on_face(j);
    }
    shift_columns();
    for (int i = 0; i < m_; ++i) {
      multipliers_[i] = choose(is_fresh, Pack(shared_.multipliers[i]), multipliers_[i]);
      move_[i] = zero;
    }
    std::fill(step_.begin() + m_, step_.end(), zero);
    for (int i : shared_.held_rows)
      step_[i] = held_value(i, zero) - tile_.matrix.rows.times(i, x_.data()).sum;
    for (std::size_t k = 0; k < exchange_.size(); ++k) {
      const auto [line, is_row, side] = contest_.items[k];
      Exchange& item = exchange_[k];
      if (is_row && side) {
        step_[line] += item.shift;
        item.given = held_value(line, zero) + item.shift, item.follower = zero - multipliers_[line];
      } else if (is_row) {
        item.given = multipliers_[line];
        item.follower = tile_.matrix.rows.times(line, x_.data()).sum;
      } else {
        item.given = side ? x_[line] : item.shift;
        item.follower = side ? unclipped_[line] - x_[line] : x_[line];
      }
    }
    take_step();
    const Lines<Pack> effects(contest_.effects);
    for (std::size_t k = 0; k < exchange_.size(); ++k)
      exchange_[k].follower += effects.times(static_cast<int>(k), step_.data()).sum;
  }

  // Two steps of inverse iteration, from a start in each lane.
  void measure_amplification() {
    Pack lengths[2] = {Pack(0), Pack(0)};
    for (int i : shared_.held_rows) {
      for (int lane = 0; lane < kLanes; ++lane)
        step_[i][lane] = (i * 2654435761u >> (9 + lane) & 255) - 100.5;
    }
    for (Pack& length : lengths) {
      std::fill(step_.begin() + m_, step_.end(), Pack(0));
      solve_shared(shared_, step_.data());
      for (int i : shared_.held_rows) length += step_[i] * step_[i];
    }
    const Pack growth = square_root(square_root(share_of(lengths[1], lengths[0])));
    contest_.amplification = 1;
    for (int lane = 0; lane < kLanes; ++lane)
      contest_.amplification = larger(growth[lane], contest_.amplification);
    work_.all += 2 * kSolveShare * rules_.round_work;
  }

  void take_step() {
    solve_shared(shared_, step_.data());
    for (int i : shared_.held_rows) move_[i] += step_[i];
  }

  void pivot() {
    std::fill(step_.begin(), step_.end(), Pack(0));
    for (Exchange& item : exchange_) item.least = Pack(-kInfinity), item.most = Pack(kInfinity);
    for (int lane = 0; lane < kLanes; ++lane) pivot_in(lane);
    const Lines<Pack> effects(contest_.effects);
    for (int k = 0; k < contest_.size(); ++k) {
      const Pack change = exchange_[k].follower;
      if (!any(!(change == Pack(0)))) continue;
      exchange_[k].shift += change;
      if (const auto& item = contest_.items[k]; item.is_row && !item.side)
        move_[item.line] += change;
      effects.each(k, [&](int i, const Pack& a) GPUPROJ_LAMBDA { step_[i] -= a * change; });
    }
    take_step();
  }

  // Leaves the change in what each item is given, in the place of its follower.
  void pivot_in(int lane) {
    Lane& own = lanes_[lane];
    Pivots& pivots = own.pivots;
    const int point = tile_.point[lane], *const order = shared_.analysis.order.data();
    if (point < 0 || is_fresh_[lane] > 0) {
      pivots.start(contest_, point < 0 ? 0 : contest_.size());
      for (int k = 0; k < pivots.size(); ++k) {
        const auto [line, is_row, side] = contest_.items[k];
        pivots.set(k, side, exchange_[k].given[lane], exchange_[k].follower[lane],
                   is_row ? points_.row_lower[point][order[line]] : points_.lower[point][line],
                   is_row ? points_.row_upper[point][order[line]] : points_.upper[point][line]);
      }
    } else {
      pivots.correct([&](int k) { return exchange_[k].follower[lane]; });
    }
    const double size = tile_.size[lane], far = 0.1 * kMostStep * (size + largest_multiplier_);
    own.ending = pivots.solve({size, far, is_over_budget(0) ? 0 : kMostOfOne * rules_.most_work});
    const double work = pivots.take_work();
    own.work += work, work_.all += work;
    amplification_[lane] = larger(contest_.amplification, pivots.amplification());
    for (int k = 0; k < contest_.size(); ++k) {
      Exchange& item = exchange_[k];
      item.follower[lane] = k < pivots.size() ? pivots.given(k) - item.given[lane] : 0;
      if (k >= pivots.size() || !contest_.items[k].is_row) continue;
      const Range<double> range = pivots.multiplier_range(k);
      item.least[lane] = range.lower, item.most[lane] = range.upper;
    }
  }

  // The KKT error, with multipliers of the right signs.
  Pack evaluate() {
    const Pack zero(0), infinity(kInfinity), tolerance(rules_.tolerance);
    Pack longest(0);
    for (int i = 0; i < m_; ++i) {
      const State state = shared_.face.rows[i];
      multipliers_[i] += move_[i];
      const Pack lower = tile_.row_lower[i], upper = tile_.row_upper[i];
      const Mask is_equality = lower == upper;
      const Mask may_fall = state == kAtRowLower ? is_equality : upper < infinity;
      const Mask may_rise = state == kAtRowUpper ? is_equality : lower > zero - infinity;
      longest = larger(magnitude(multipliers_[i] - Pack(shared_.multipliers[i])), longest);
      admissible_[i] = within_penalty(tile_, i,
                                      clip(multipliers_[i], choose(may_fall, zero - infinity, zero),
                                           choose(may_rise, infinity, zero)));
    }
    for (std::size_t k = 0; k < exchange_.size(); ++k) {
      const Exchange& item = exchange_[k];
      if (const int i = contest_.items[k].line; contest_.items[k].is_row)
        admissible_[i] = clip(multipliers_[i], item.least, item.most);
    }
    longest_ = longest;
    // It is carried along: with large multipliers, a fresh sum would undo each refinement.
    for (int i = 0; i < m_; ++i) move_[i] += admissible_[i] - multipliers_[i];
    for (int j = 0; j < n_; ++j) {
      unclipped_[j] += tile_.matrix.columns.times(j, move_.data()).sum;
      x_[j] = clip(unclipped_[j], tile_.lower[j], tile_.upper[j]);
    }
    RowError<Pack> error = no_row_error(zero);
    tile_.matrix.each_row(x_.data(), [&](int i, const Product<Pack>& activity) GPUPROJ_LAMBDA {
      const auto [lower, upper] = row_range(tile_, i, admissible_[i], activity.sum);
      excess_[i] = add_row(error, admissible_[i], activity.sum, activity.terms, lower, upper,
                           tile_.to_given(i), tile_.to_unit(i), tolerance);
    });
    // On an ill-conditioned face, or far from the set, gaps within the tolerance leave x in doubt.
    // A refinement settles that.
    const Mask is_sharp =
        (is_fresh_ == zero) |
        (amplification_ * error.unit_gap <= Pack(kForwardSlack) * tolerance * error.unit_terms) |
        (error.unit_gap <= Pack(1e-3 * kLeastGap) * tile_.size);
    error.given_terms = larger(error.given_terms, tile_.size);
    error.unit_terms = larger(error.unit_terms, tile_.size);
    Pack estimate = stopping_error(error, longest / tile_.size, rules_.tolerance);
    const Mask doubtful = tile_.in_doubt(estimate, error, excess_.data(), rules_.tolerance, x_);
    if (any(doubtful)) estimate = choose(doubtful, tile_.whole_error(x_, admissible_), estimate);
    is_near_ = relative_error(error) < Pack(1e-6);
    estimate = choose(is_sound() & is_sharp, estimate, infinity);
    if (any(estimate <= tolerance)) tile_.finish(estimate <= tolerance, x_);
    return estimate;
  }

  Mask is_sound() const {
    return longest_ <= Pack(kMostStep) * (tile_.size + Pack(largest_multiplier_));
  }

  // Of what is not contested, on the answer of the condensed problem. They take the places of the
  // excess and of `violations_`. What the held rows miss is `blur_`.
  void find_violations() {
    const Pack zero(0);
    for (int i = 0; i < m_; ++i) {
      const Pack cut = multipliers_[i] - admissible_[i];
      excess_[i] = magnitude(cut);
      if (any(excess_[i] > zero))
        tile_.matrix.rows.each(
            i, [&](int j, const Pack& a) GPUPROJ_LAMBDA { unclipped_[j] += a * cut; });
    }
    if (!is_condensing_) return;
    violations_.resize(n_);
    worst_ = blur_ = zero;
    for (int j = 0; j < n_; ++j) {
      x_[j] = on_face(j);
      const Pack miss = magnitude(x_[j] - clip(unclipped_[j], tile_.lower[j], tile_.upper[j]));
      worst_ = larger(worst_, violations_[j] = contest_.has(m_ + j) ? zero : miss);
    }
    shift_columns();
    for (int i = 0; i < m_; ++i) {
      if (contest_.has(i)) excess_[i] = zero;
      if (contest_.has(i)) continue;
      const Pack activity = tile_.matrix.rows.times(i, x_.data()).sum;
      if (shared_.is_held[i]) {
        blur_ = larger(blur_, magnitude(held_value(i, activity) - activity));
      } else {
        const Pack target =
            row_target(multipliers_[i], activity, tile_.row_lower[i], tile_.row_upper[i]);
        excess_[i] = magnitude(target - activity);
      }
      worst_ = larger(worst_, excess_[i]);
    }
    work_.all += kSearchShare * rules_.round_work;
  }

  void review(int lane, bool is_solved) {
    Lane& own = lanes_[lane];
    own.work += rules_.round_work / kLanes;
    ++points_.counters[tile_.point[lane]][kIterations];
    if (!is_solved && is_condensing_ && own.ending != Pivots::kTooCostly) {
      const bool is_clear = worst_[lane] > larger(1e3 * blur_[lane], 1e-12 * tile_.size[lane]);
      if ((is_clear || own.ending == Pivots::kUnbounded) && own.starts < kMostStarts &&
          nominate(lane))
        return start_over(lane);
    }
    const bool may_refine = is_condensing_
                                ? own.ending == Pivots::kSolved && holds_in(is_sound(), lane)
                                : holds_in(is_near_, lane) && !own.refinements;
    if (!is_solved && may_refine && own.refinements++ < kMostRefinements) {
      is_fresh_[lane] = 0;
      return;
    }
    store(lane, is_solved);
    refill(lane);
  }

  // Returns whether it has found any.
  bool nominate(int lane) {
    const double least = kEnteringShare * worst_[lane];
    const std::size_t before = nominees_.size();
    for (int i = 0; i < m_; ++i)
      if (excess_[i][lane] > least) nominees_.push_back(i);
    for (int j = 0; j < n_; ++j)
      if (violations_[j][lane] > least) nominees_.push_back(m_ + j);
    work_.all += m_ + n_, ++voters_;
    return nominees_.size() > before;
  }

  void store(int lane, bool is_solved) {
    const Lane& own = lanes_[lane];
    const int point = tile_.point[lane];
    const bool is_usable = holds_in(is_sound(), lane) && own.ending != Pivots::kUnbounded;
    for (int i = 0; i < m_; ++i) {
      points_.multipliers[point][shared_.analysis.order[i]] =
          is_usable ? admissible_[i][lane] : shared_.multipliers[i];
    }
    if (!is_condensing_) return;
    points_.counters[point][kUpdates] += own.pivots.count();
    work_.solved += is_solved, work_.steady += own.work;
  }

  bool is_over_budget(double more) const {
    return work_.all + more > rules_.most_work * (work_.solved + rules_.patience);
  }

  // The nominees join the contest, unless that does not pay.
  void widen() {
    const double votes =
        static_cast<double>(nominees_.size()) / larger(std::exchange(voters_, 0), 1);
    std::sort(nominees_.begin(), nominees_.end());
    nominees_.erase(std::unique(nominees_.begin(), nominees_.end()), nominees_.end());
    const int first = contest_.size(), added = static_cast<int>(nominees_.size());
    // The first round foretells the pivots of a point and the size of the contest.
    const bool is_hopeless = !first && Pivots::expected_work(votes, added) > rules_.most_work;
    if (is_condensing_ && (is_hopeless || first + added > kMostItems ||
                           is_over_budget(added * kSolveShare * rules_.round_work / kLanes))) {
      is_condensing_ = false, work_.has_given_up = true;
      for (int lane = 0; lane < kLanes; ++lane) {
        // A first round has already given the best start.
        if (!first && tile_.point[lane] >= 0 && lanes_[lane].starts > 1) {
          store(lane, false);
          refill(lane);
        } else {
          start_over(lane);
        }
      }
    }
    for (int constraint : nominees_) {
      if (is_condensing_) contest_.add(constraint);
    }
    nominees_.clear();
    for (int item = first; item < contest_.size(); item += kLanes) {
      complete_tableau(contest_, item, step_);
      work_.all += kSolveShare * rules_.round_work + 30.0 * item;
    }
  }

  Contest& contest_;
  const SharedFace& shared_;
  const Problem& problem_;
  const int m_, n_;
  const Points& points_;
  const CondensedRules rules_;
  Tile tile_;
  const double largest_multiplier_ = largest_magnitude(shared_.multipliers.data(), m_);
  Packs unclipped_, x_, multipliers_, move_, admissible_, excess_, step_, violations_;
  std::vector<Exchange> exchange_;
  std::vector<int> nominees_;
  int voters_ = 0;
  Lane lanes_[kLanes];
  Pack is_fresh_{1}, amplification_{1}, longest_{0}, worst_{0}, blur_{0};
  Mask is_near_;
  bool is_condensing_;
  CondensedWork work_;
};

static CondensedWork run_condensed(Contest& contest, const Points& points,
                                   const CondensedRules& rules, Stop& stop) {
  return Condensed(contest, points, rules).run(stop);
}

}  // namespace gpuproj::GPUPROJ_TARGET
