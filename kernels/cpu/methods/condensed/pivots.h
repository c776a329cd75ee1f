// One point's dense problem on the contested constraints, by a dual active set method.
//
// A pivot holds a loose constraint, or lets go of a held one. A pack has neighbouring items here.
#pragma once

#include "cpu/methods/condensed/tableau.h"

namespace gpuproj::GPUPROJ_TARGET {

class Pivots {
 public:
  enum Ending { kSolved, kUnbounded, kTooCostly };

  struct Rules {
    double size;  // of the point
    double far;   // a step that shows which other constraints stand in the way of a ray
    double most_work;
  };

  static double expected_work(double pivots, double items) {
    return pivots *
           (kPivotWork + items * (2 * kPivotWorkAnItem + Tableau::kProductWork * pivots / 2));
  }

  // Then `set` each item, as it is on the shared face.
  void start(const Contest& contest, int items) {
    tableau_.start(contest, items);
    states_.resize(items), packs_ = (items + kLanes - 1) / kLanes;
    for (Packs* each :
         {&follower_, &floor_, &ceiling_, &is_held_, &diagonal_, &scores_, &entering_, &leaving_}) {
      each->resize(packs_);
      if (packs_) each->back() = Pack(0);
    }
    for (int k = 0; k < items; ++k) at(diagonal_, k) = contest.tableau(k)[k];
  }

  void set(int item, int side, double given, double follower, double lower, double upper) {
    states_[item] = {side, side, given, lower, upper};
    at(follower_, item) = follower;
    set_range(item);
  }

  // Or go on, from what is `measured` to follow on the shared face. That refines the answer.
  template <class Measured>
  void correct(Measured measured) {
    for (int k = 0; k < size(); ++k) {
      const State& state = states_[k];
      at(scores_, k) = !differs(k) ? 0 : state.given + (state.first_side ? 1 : -1) * measured(k);
      if (!differs(k)) at(follower_, k) = measured(k);
    }
    tableau_.add_product(scores_.data(), follower_.data());
  }

  Ending solve(const Rules& rules) {
    const double least = kLeastViolation * rules.size;
    // Once no multiplier has the wrong sign, each later step keeps it so.
    for (int item; (item = most_violated(least, true)) >= 0;) {
      if (tableau_.work > rules.most_work) return kTooCostly;
      look_ahead(item);
      if (!let_go(item)) return kTooCostly;
    }
    for (int item, steps = 0; (item = most_violated(least, false)) >= 0; ++steps) {
      if (tableau_.work > rules.most_work || steps > 4 * size()) return kTooCostly;
      look_ahead(item);
      if (!hold(item, rules.far)) return kUnbounded;
    }
    return kSolved;
  }

  int size() const { return static_cast<int>(states_.size()); }
  int count() const { return tableau_.count(); }
  double amplification() const { return tableau_.amplification(); }
  double take_work() { return std::exchange(tableau_.work, 0) + kItemWork * size(); }

  // What the shared face must be given, for that item.
  double given(int item) {
    if (!differs(item)) return states_[item].given;
    return states_[item].first_side ? at(follower_, item) : -at(follower_, item);
  }

  Range<double> multiplier_range(int item) {
    const State& state = states_[item];
    if (state.side) return {-at(ceiling_, item), -at(floor_, item)};
    return {state.given, state.given};
  }

 private:
  // The rows have unit norm. Below the first, a constraint depends on those that are held.
  static constexpr double kLeastDiagonal = 1e-10, kLeastEntry = 1e-11;
  // Shares of the point's size that are rounding: in any violation, and in a dependent one.
  static constexpr double kLeastViolation = 1e-12, kDependentNoise = 1e-7;
  static constexpr double kItemWork = 15, kPivotWork = 300, kPivotWorkAnItem = 2.5;

  struct State {
    int side, first_side;
    double given, lower, upper;
  };

  GPUPROJ_INLINE double& at(Packs& packs, int item) { return numbers(packs.data())[item]; }

  bool differs(int item) const { return !states_[item].side != !states_[item].first_side; }

  GPUPROJ_MEMBER void set_range(int item) {
    const auto [side, first_side, given, lower, upper] = states_[item];
    at(is_held_, item) = side != 0;
    if (!side) {
      at(floor_, item) = given < 0 ? upper : lower;
      at(ceiling_, item) = given > 0 ? lower : upper;
      return;
    }
    // A point's own bound may be infinite where the shared face holds it.
    const bool has_bound = std::abs(side > 0 ? lower : upper) < kInfinity;
    at(floor_, item) = has_bound && (side > 0 || lower == upper) ? -kInfinity : 0;
    at(ceiling_, item) = has_bound && (side < 0 || lower == upper) ? kInfinity : 0;
  }

  // The item with the largest score above `least`, which it then replaces. Or -1.
  template <class Score>
  GPUPROJ_MEMBER int best_by(double& least, Score score) const {
    Pack best(least), place(0), turn(0);
    for (int k = 0; k < packs_; ++k, turn += Pack(kLanes)) {
      const Pack each = score(k);
      place = choose(each > best, turn, place);
      best = larger(each, best);
    }
    int found = -1;
    for (int lane = 0; lane < kLanes; ++lane) {
      found = best[lane] > least ? static_cast<int>(place[lane]) + lane : found;
      least = larger(best[lane], least);
    }
    return found;
  }

  int most_violated(double least, bool among_held) {
    const Pack kind(among_held), plain(least), noise(least * (kDependentNoise / kLeastViolation));
    double best = 0;
    return best_by(best, [&](int k) GPUPROJ_LAMBDA {
      const Pack miss = larger(floor_[k] - follower_[k], follower_[k] - ceiling_[k]);
      const Pack bend = magnitude(diagonal_[k]);
      const Mask counts =
          (is_held_[k] == kind) & (miss > choose(bend < Pack(kLeastDiagonal), noise, plain));
      return scores_[k] = choose(counts, miss, Pack(0));
    });
  }

  // The runners-up will mostly have their turn too.
  void look_ahead(int item) {
    if (!tableau_.gains_from_blocks() || tableau_.is_ready(item)) return;
    int items[Tableau::kBlock] = {item};
    for (int found = 1; found < Tableau::kBlock; found += !tableau_.is_ready(item)) {
      at(scores_, item) = 0;
      double best = 0;
      if ((item = best_by(best, [&](int k) GPUPROJ_LAMBDA { return scores_[k]; })) < 0) return;
      items[found] = item;
    }
    tableau_.make_ready(items);
  }

  // The held item whose multiplier reaches zero within that step, which it then shortens. Or -1.
  int first_in_the_way(double way, double& step) {
    double best = -step;
    const int found = best_by(best, [&](int k) GPUPROJ_LAMBDA {
      const Pack zero(0), rate = Pack(way) * entering_[k], speed = magnitude(rate);
      const Pack room = choose(rate > zero, follower_[k] - ceiling_[k], floor_[k] - follower_[k]);
      const Mask counts = (is_held_[k] > zero) & (speed > Pack(kLeastEntry));
      return choose(counts, smaller(room, zero) / speed, Pack(-kInfinity));
    });
    step = -best;
    return found;
  }

  void move(int item, const Packs& column, double step) {
    for (int k = 0; k < packs_; ++k) follower_[k] += Pack(step) * column[k];
    states_[item].given += step;
    tableau_.work += kPivotWork + kPivotWorkAnItem * size();
  }

  // To that `side`, or with 0 to loose.
  void exchange(int item, Packs& column, int side) {
    const double inverse = 1 / at(column, item);
    for (int k = 0; k < packs_; ++k) diagonal_[k] -= Pack(inverse) * column[k] * column[k];
    State& state = states_[item];
    at(diagonal_, item) = -inverse;
    at(follower_, item) = side ? -state.given : state.given;
    state.given = side > 0 ? state.lower : side < 0 ? state.upper : 0;
    state.side = side;
    set_range(item);
    tableau_.pivot(item, column.data(), side != 0);
  }

  bool let_go(int item) {
    tableau_.form(item, leaving_.data());
    if (!(at(leaving_, item) < 0)) return false;  // rounding has spoiled the tableau
    move(item, leaving_, -at(follower_, item) / at(leaving_, item));
    exchange(item, leaving_, 0);
    return true;
  }

  // Moves its multiplier until it is met, and lets go of those in the way. Returns false on a ray.
  bool hold(int item, double far) {
    State& state = states_[item];
    tableau_.form(item, entering_.data());
    const double target = clip(at(follower_, item), at(floor_, item), at(ceiling_, item));
    const double way = target > at(follower_, item) ? 1 : -1;
    const bool may_end_at_zero = way * state.given < 0 && state.lower < state.upper;
    for (;;) {
      const double gap = larger(way * (target - at(follower_, item)), 0.0);
      const double bend = at(entering_, item),
                   full = bend > kLeastDiagonal ? gap / bend : kInfinity;
      const double to_zero = may_end_at_zero ? std::abs(state.given) : kInfinity;
      double step = smaller(smaller(full, to_zero), far);
      const int blocker = first_in_the_way(way, step);
      move(item, entering_, way * step);
      if (blocker >= 0) {
        if (!let_go(blocker)) return false;
        tableau_.follow_last(item, entering_.data());
      } else if (step == to_zero) {
        state.given = 0;
        return set_range(item), true;
      } else {
        if (step == full) exchange(item, entering_, target == state.lower ? 1 : -1);
        return step == full;
      }
    }
  }

  Tableau tableau_;
  int packs_ = 0;
  std::vector<State> states_;
  Packs follower_, floor_, ceiling_;  // v or -u, and where it may be
  Packs is_held_, diagonal_, scores_, entering_, leaving_;
};

}  // namespace gpuproj::GPUPROJ_TARGET
