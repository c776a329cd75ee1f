// Goldfarb and Idnani's dual active set method for a few variables, free of branches on one point's
// data. So Real may be a pack with a point in each lane, or a scalar that a warp shares.
//
// A slot holds an active constraint's unit normal, and its dual vector: the move of x that changes
// that constraint alone. Adding and dropping are both one update of rank 1 to those.
#pragma once

#include "shared/arithmetic.h"

namespace gpuproj {

// In two sums, which do not wait for each other.
template <class Real, class Left, class Right>
GPUPROJ_INLINE Real dot_product(Left a, Right b, int count) {
  Real even(0), odd(0);
  int j = 0;
  for (; j + 1 < count; j += 2) {
    even += a[j] * b[j];
    odd += a[j + 1] * b[j + 1];
  }
  return j < count ? even + odd + a[j] * b[j] : even + odd;
}

// A `Team` shares one point's work. Each member takes every `stride()`-th item from its `first()`,
// and sees what the others have written after `sync()`. This is one alone.
struct Solo {
  GPUPROJ_MEMBER static constexpr int first() { return 0; }
  GPUPROJ_MEMBER static constexpr int stride() { return 1; }
  GPUPROJ_MEMBER static void sync() {}
  // Gives all members the `values` of the first one with the largest score.
  template <class... Values>
  GPUPROJ_MEMBER static void follow_best(Values&...) {}
};

// `Point` has m, n, has_bounds, lower, upper, row_lower, row_upper, and
//   activity(i, x)           row i times x
//   inverse_norm(i)          of row i
//   weight(j), inverse_weight(j)
//   has_metric, metric       as `invert_factor` keeps it; the weights are then its diagonal
//   load_normal(index, out)  row `index`, or for m + j the unit vector j; anything for -1
// Its memory has `small_active_set_entries(n)` Reals.
template <class Real, class Point, class Team = Solo>
class SmallActiveSet {
  using Memory = Real*;
  static constexpr bool kIsSingle = sizeof(Real) == sizeof(float);
  // What rounding may leave of an active normal's share in a new one, and of that one's pivot.
  static constexpr double kLeastShare = kIsSingle ? 1e-6 : 1e-12;
  static constexpr double kLeastPivot = kIsSingle ? 1e-7 : 1e-14;

 public:
  GPUPROJ_MEMBER SmallActiveSet(const Point& point, Memory memory)
      : x(memory),
        point_(point),
        n_(point.n),
        normal_(memory + n_),
        move_(memory + 2 * n_),
        weighed_(memory + (9 + 2 * n_) * n_),
        indices_(memory + 3 * n_),
        forces_(memory + 4 * n_),
        shares_(memory + 5 * n_),
        targets_(memory + 6 * n_),
        factors_(memory + 7 * n_),
        is_inequality_(memory + 8 * n_),
        normals_(memory + 9 * n_),
        duals_(memory + (9 + n_) * n_) {}

  // The caller has set x to y. Returns the steps of each point, or -1 for one that it could not
  // finish.
  GPUPROJ_MEMBER Real solve(const Real& allowed) {
    const Real zero(0), none(-1);
    Real steps(0), is_live(1);
    index_ = none;
    slots_ = 0;
    for (int round = 0;; ++round) {
      if (any((is_live > zero) & (index_ < zero))) pick(allowed, is_live);
      if (!any(is_live > zero)) break;
      const Real has_failed = round < 8 * n_ + 40 ? take_step(is_live) : is_live;
      steps = choose(has_failed > zero, none, steps + is_live);
      is_live = is_live - has_failed;
    }
    polish();
    return steps;
  }

  GPUPROJ_MEMBER int slots() const { return slots_; }
  // The constraint in a slot, or -1; its multiplier; and for a variable, the bound that holds it.
  GPUPROJ_MEMBER Real index(int k) const { return indices_[k]; }
  GPUPROJ_MEMBER Real multiplier(int k) const { return forces_[k] * factors_[k]; }
  GPUPROJ_MEMBER Real bound(int k) const { return targets_[k] * factors_[k]; }

  // After a failure, the constraint that could not be met and those of the slots make a ray.
  GPUPROJ_MEMBER Real failed_index() const { return index_; }
  GPUPROJ_MEMBER Real failed_part() const { return factor_; }
  GPUPROJ_MEMBER Real ray_part(int k) const { return Real(0) - shares_[k] * factors_[k]; }

  // For refinement in more digits. Given gap(constraint) between its bound and its activity, it
  // calls visit(constraint, the change in its multiplier).
  template <class Gap, class Visit>
  GPUPROJ_MEMBER void correct(Gap gap, Visit visit) {
    const auto in = [&](int k) { return static_cast<int>(indices_[k]); };
    close_gaps([&](int k) { return in(k) < 0 ? Real(0) : factors_[k] * gap(in(k)); },
               [&](int k, const Real& change) {
                 if (in(k) >= 0) visit(in(k), factors_[k] * change);
               });
  }

  const Memory x;

 private:
  struct Worst {
    Real score, index, lower, upper, activity, inverse_norm;
  };

  GPUPROJ_MEMBER static void consider(Worst& worst, int index, const Real& activity,
                                      const Real& lower, const Real& upper,
                                      const Real& inverse_norm, const Real& allowed) {
    const Real violation = larger(lower - activity, activity - upper) * inverse_norm - allowed;
    // Equalities come first, since they never leave.
    const Real score = choose(lower == upper, Real(1e6) * violation, violation);
    const auto wins = score > worst.score;
    worst = {larger(score, worst.score),
             choose(wins, Real(index), worst.index),
             choose(wins, lower, worst.lower),
             choose(wins, upper, worst.upper),
             choose(wins, activity, worst.activity),
             choose(wins, inverse_norm, worst.inverse_norm)};
  }

  // Gives the points that have none the most violated constraint to enforce, as normal x >= target.
  GPUPROJ_MEMBER void pick(const Real& allowed, Real& is_live) {
    const Real zero(0), one(1);
    Worst worst{zero, Real(-1), zero, zero, zero, one};
    for (int i = Team::first(); i < point_.m; i += Team::stride()) {
      consider(worst, i, point_.activity(i, x), point_.row_lower[i], point_.row_upper[i],
               point_.inverse_norm(i), allowed);
    }
    for (int j = Team::first(); j < n_ && point_.has_bounds; j += Team::stride()) {
      consider(worst, point_.m + j, x[j], point_.lower[j], point_.upper[j], one, allowed);
    }
    Team::follow_best(worst.score, worst.index, worst.lower, worst.upper, worst.activity,
                      worst.inverse_norm);
    const auto is_new = (is_live > zero) & (index_ < zero);
    const auto is_low = worst.activity < worst.lower;
    index_ = choose(is_new, worst.index, index_);
    factor_ =
        choose(is_new, choose(is_low, worst.inverse_norm, zero - worst.inverse_norm), factor_);
    target_ = choose(is_new, factor_ * choose(is_low, worst.lower, worst.upper), target_);
    may_leave_ = choose(is_new, choose(worst.lower < worst.upper, one, zero), may_leave_);
    force_ = choose(is_new, zero, force_);
    is_live = choose(index_ < zero, zero, is_live);
    if (!any(is_live > zero)) return;
    point_.load_normal(index_, normal_);
    own(n_, [&](int j) GPUPROJ_LAMBDA {
      normal_[j] = choose(is_live > zero, factor_ * normal_[j], zero);
    });
    Team::sync();
  }

  // A member always has the same entries of a vector, so it needs no `sync` to see those.
  template <class Visit>
  GPUPROJ_MEMBER static void own(int count, Visit visit) {
    for (int k = Team::first(); k < count; k += Team::stride()) visit(k);
  }

  GPUPROJ_MEMBER static bool owns(int k) { return k % Team::stride() == Team::first(); }

  GPUPROJ_MEMBER Real dot(Memory a, Memory b) const { return dot_product<Real>(a, b, n_); }

  GPUPROJ_MEMBER void add_to(Memory sum, const Real& factor, Memory vector) const {
    own(n_, [&](int j) GPUPROJ_LAMBDA { sum[j] += factor * vector[j]; });
  }

  // From a move to the force that it takes, in `weighed_`.
  GPUPROJ_MEMBER void weigh(Memory move) const {
    Team::sync();
    own(n_, [&](int i) GPUPROJ_LAMBDA {
      weighed_[i] = move[i] * point_.weight(i);
      if (!point_.has_metric) return;
      weighed_[i] += dot_product<Real>(point_.metric + i * n_ + i + 1, move + i + 1, n_ - i - 1);
      for (int j = 0; j < i; ++j) weighed_[i] += move[j] * point_.metric[j * n_ + i];
    });
    Team::sync();
  }

  // From a force to its move, in place. Returns the product of the two.
  GPUPROJ_MEMBER Real unweigh(Memory vector) const {
    Team::sync();
    own(n_, [&](int i) GPUPROJ_LAMBDA {
      if (point_.has_metric) weighed_[i] = dot_product<Real>(point_.metric + i * n_, vector, i + 1);
      if (!point_.has_metric) vector[i] = (weighed_[i] = vector[i]) * point_.inverse_weight(i);
    });
    Team::sync();
    for (int i = 0; i < n_ && point_.has_metric; ++i) {
      const Memory row = point_.metric + i * n_;
      const Real part = weighed_[i];
      own(i, [&](int j) GPUPROJ_LAMBDA { vector[j] += part * row[j]; });
      if (owns(i)) vector[i] = part * row[i];
    }
    return dot(weighed_, point_.has_metric ? weighed_ : vector);
  }

  GPUPROJ_MEMBER void open_slot() {
    const int k = slots_++;
    own(n_, [&](int j) GPUPROJ_LAMBDA { normals_[k * n_ + j] = duals_[k * n_ + j] = Real(0); });
    if (!owns(k)) return;
    indices_[k] = Real(-1);
    forces_[k] = shares_[k] = targets_[k] = factors_[k] = is_inequality_[k] = Real(0);
  }

  // Takes from `move_` its part along the active normals, and leaves their `shares`.
  GPUPROJ_MEMBER void remove_active(Memory shares) const {
    Team::sync();
    own(slots_, [&](int k) GPUPROJ_LAMBDA { shares[k] = dot(duals_ + k * n_, move_); });
    Team::sync();
    for (int k = 0; k < slots_; ++k) add_to(move_, Real(0) - shares[k], normals_ + k * n_);
    Team::sync();
  }

  // The new normal is the active ones times `shares_`, plus `move_`. Where little of it is left, a
  // second pass takes out the first one's rounding.
  GPUPROJ_MEMBER void split_normal(const Real& vacancy) {
    own(n_, [&](int j) GPUPROJ_LAMBDA { move_[j] = normal_[j]; });
    remove_active(shares_);
    if (!any((dot(move_, move_) < Real(1e-4) * dot(normal_, normal_)) & (vacancy >= Real(0))))
      return;
    remove_active(weighed_);
    own(slots_, [&](int k) GPUPROJ_LAMBDA { shares_[k] += weighed_[k]; });
    Team::sync();
  }

  // Raises the new constraint's force until it holds, or another's reaches zero. Returns 1 for the
  // points where neither happens, whose sets are empty.
  GPUPROJ_MEMBER Real take_step(const Real& is_live) {
    const Real zero(0), one(1), none(-1), never(kIsSingle ? 1e30 : 1e300);
    Real blocker = none, held = never, rate = one, vacancy = none;
    if (slots_ < n_) vacancy = Real(slots_);
    for (int k = slots_ - 1; k >= 0; --k) vacancy = choose(indices_[k] < zero, Real(k), vacancy);
    split_normal(vacancy);
    for (int k = slots_ - 1; k >= 0; --k) {
      const Real share = shares_[k];
      const auto blocks =
          (is_inequality_[k] * share > Real(kLeastShare)) & (forces_[k] * rate < held * share);
      blocker = choose(blocks, Real(k), blocker);
      held = choose(blocks, forces_[k], held);
      rate = choose(blocks, share, rate);
    }
    Real length(0);
    for (int j = 0; j < n_; ++j) length += point_.inverse_weight(j) * normal_[j] * normal_[j];
    const Real pivot = unweigh(move_);
    const auto is_independent =
        (pivot > Real(kLeastPivot) * length) & (vacancy >= zero) & (is_live > zero);
    const Real inverse = choose(is_independent, one / pivot, zero);
    const Real full = choose(is_independent, (target_ - dot(normal_, x)) * inverse, never),
               partial = held / rate;
    const auto adds = is_independent & (full <= partial);
    const auto drops = (is_live > zero) & (blocker >= zero) & (partial < full);
    const Real step = choose(adds, full, choose(drops, partial, zero));
    Team::sync();
    add_to(x, choose(is_independent, step, zero), move_);
    force_ += step;
    if (any(adds & (vacancy == Real(slots_)))) open_slot();
    own(slots_, [&](int k) GPUPROJ_LAMBDA { forces_[k] = forces_[k] - step * shares_[k]; });
    update(choose(adds, vacancy, none), choose(drops, blocker, none), choose(adds, inverse, zero));
    index_ = choose(adds, none, index_);
    return choose(adds | drops, zero, is_live);
  }

  // Fills the slot `added`, or clears the slot `dropped`. `move_` is the direction of the update.
  GPUPROJ_MEMBER void update(const Real& added, const Real& dropped, Real inverse) {
    const Real zero(0), one(1);
    const auto drops = dropped >= zero;
    if (any(drops)) {
      for (int k = 0; k < slots_; ++k) {
        const auto is_it = dropped == Real(k);
        if (!any(is_it)) continue;
        own(n_,
            [&](int j) GPUPROJ_LAMBDA { move_[j] = choose(is_it, duals_[k * n_ + j], move_[j]); });
      }
      weigh(move_);
      inverse = choose(drops, one / dot(weighed_, move_), inverse);
      own(slots_, [&](int k) GPUPROJ_LAMBDA {
        shares_[k] = choose(drops, dot(duals_ + k * n_, weighed_), shares_[k]);
      });
    }
    Team::sync();
    for (int k = 0; k < slots_; ++k) {
      const Memory dual = duals_ + k * n_;
      const auto is_added = added == Real(k), is_dropped = dropped == Real(k);
      add_to(dual, choose(is_added, one, zero - shares_[k]) * inverse, move_);
      if (!any(is_added | is_dropped)) continue;
      own(n_, [&](int j) GPUPROJ_LAMBDA {
        normals_[k * n_ + j] = choose(is_added, normal_[j], normals_[k * n_ + j]);
        dual[j] = choose(is_dropped, zero, dual[j]);
      });
      if (!owns(k)) continue;
      const auto set = [&](Memory field, const Real& value, const Real& blank) GPUPROJ_LAMBDA {
        field[k] = choose(is_added, value, choose(is_dropped, blank, Real(field[k])));
      };
      set(indices_, index_, Real(-1));
      set(forces_, force_, zero);
      set(targets_, target_, zero);
      set(factors_, factor_, zero);
      set(is_inequality_, may_leave_, zero);
    }
    Team::sync();
  }

  // Leaves the move that closes each slot's gap(k), and calls visit(k, the change in its force).
  template <class Gap, class Visit>
  GPUPROJ_MEMBER void close_gaps(Gap gap, Visit visit) {
    const Memory gaps = normal_;
    own(slots_, [&](int k) GPUPROJ_LAMBDA { gaps[k] = gap(k); });
    own(n_, [&](int j) GPUPROJ_LAMBDA { move_[j] = Real(0); });
    Team::sync();
    for (int k = 0; k < slots_; ++k) add_to(move_, gaps[k], duals_ + k * n_);
    weigh(move_);
    own(slots_, [&](int k) GPUPROJ_LAMBDA { visit(k, dot(duals_ + k * n_, weighed_)); });
    Team::sync();
  }

  // One round of refinement takes out what the updates have lost.
  GPUPROJ_MEMBER void polish() {
    close_gaps([&](int k) GPUPROJ_LAMBDA { return targets_[k] - dot(normals_ + k * n_, x); },
               [&](int k, const Real& change) GPUPROJ_LAMBDA {
                 const Real force = forces_[k] + change;
                 forces_[k] = choose(is_inequality_[k] > Real(0), larger(force, Real(0)), force);
               });
    add_to(x, Real(1), move_);
    Team::sync();
  }

  const Point& point_;
  const int n_;
  const Memory normal_, move_, weighed_;
  const Memory indices_, forces_, shares_, targets_, factors_, is_inequality_, normals_,
      duals_;  // by slot
  int slots_ = 0;
  Real index_{0}, factor_{0}, target_{0}, force_{0}, may_leave_{0};  // of the constraint to enforce
};

[[maybe_unused]] GPUPROJ_INLINE int small_active_set_entries(int n) { return (10 + 2 * n) * n; }

}  // namespace gpuproj
