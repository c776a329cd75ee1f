// Regularized semismooth Newton on the dual, with a fresh factor at every step.
//
// It changes any number of constraints at once. It has no guarantee, so its caller limits its
// steps.
#pragma once

#include "shared/algebra.h"

namespace gpuproj {

template <class Real>
struct Trial {
  GPUPROJ_MEMBER auto is_good() const { return loss <= Real(0.9) * slope; }

  // The share of this trial's step for the next one.
  GPUPROJ_MEMBER Real shortening() const {
    return choose(slope > Real(0), clip(Real(0.5) * slope / loss, Real(0.1), Real(0.5)), Real(0.1));
  }

  Real slope, loss;
  Real length;  // of the move, squared
};

// What one step leaves for the next. The shift bounds the step where a face is singular, and fades
// as the error does.
template <class Real>
struct Damping {
  GPUPROJ_MEMBER Real shift(const Real& error) const {
    return larger(factor * smaller(error, Real(1)), least_shift);
  }

  GPUPROJ_MEMBER void review(const Trial<Real>& first, const Real& error) {
    factor = factor * choose(first.is_good(), Real(0.25), Real(4));
    // Near the end, a step that fails by far is rounding in the gaps over too small a shift.
    const auto is_phantom = (first.loss > Real(100) * first.slope) & (error < Real(1e-4));
    least_shift = choose(is_phantom, smaller(Real(1e3) * least_shift, Real(1e-8)), least_shift);
    // A step that fails says little about the face, so it cannot take back what others have shown.
    const Real shown = square_root(share_of(first.length, Real(2) * first.loss));
    amplification = choose(first.is_good(), shown, larger(amplification, shown));
  }

  Real factor, least_shift;
  Real amplification;  // for `stopping_error`
};

// Its memory has 2 n + 2 m + nodes entries, of which the first n + m last from step to step.
template <class Real, class Algebra, class Factor, class Point>
class Newton {
 public:
  GPUPROJ_MEMBER Newton(const Algebra& algebra, Factor& factor, const Point& point, Real* x,
                        Real* multipliers, Pieces<Real> memory)
      : algebra_(algebra),
        factor_(factor),
        point_(point),
        x_(x),
        multipliers_(multipliers),
        unclipped_(memory.take(algebra.n)),
        gradient_(memory.take(algebra.m)),
        pull_(memory.take(algebra.n)),
        move_(memory.take(algebra.m)),
        direction_(memory.next) {}

  // For the points whose multipliers are new. From here on y + A'multipliers is carried along.
  template <class Mask>
  GPUPROJ_MEMBER void start(const Mask& is_new) const {
    algebra_.each_column(multipliers_, [&](int j, const Product<Real>& pull) GPUPROJ_LAMBDA {
      unclipped_[j] = choose(is_new, point_.y[j] + pull.sum, unclipped_[j]);
    });
  }

  // Sets x and the gradient. Until the next step, `excess()` has that of each row.
  GPUPROJ_MEMBER RowError<Real> evaluate(double tolerance) const {
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      x_[j] = clip(unclipped_[j], Real(point_.lower[j]), Real(point_.upper[j]));
    });
    RowError<Real> rows = no_row_error(Real(point_.size));
    algebra_.each_row(x_, [&](int i, const Product<Real>& activity) GPUPROJ_LAMBDA {
      const auto [lower, upper] = row_range(point_, i, multipliers_[i], activity.sum);
      gradient_[i] = row_target(multipliers_[i], activity.sum, lower, upper) - activity.sum;
      move_[i] = add_row(rows, multipliers_[i], activity.sum, activity.terms, lower, upper,
                         point_.to_given(i), point_.to_unit(i), Real(tolerance));
    });
    share_among(algebra_, rows);
    return rows;
  }

  GPUPROJ_MEMBER const Real* excess() const { return move_; }

  // `step` is 1, or 0 for a point that is to stay.
  GPUPROJ_MEMBER void take_step(Damping<Real>& damping, const Real& error, Real step) const {
    find_direction(damping.shift(error));
    for (int turn = 0;; ++turn) {
      const Trial<Real> trial = propose(step);
      if (turn == 0) damping.review(trial, error);
      if (all(trial.is_good())) break;
      if (turn > kMostTrials) return;  // only NaN fails at a step of zero
      step =
          choose(trial.is_good(), step, turn < kMostTrials ? step * trial.shortening() : Real(0));
    }
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA { multipliers_[i] = moved(i); });
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { unclipped_[j] += pull_[j]; });
  }

 private:
  static constexpr int kMostTrials = 12;  // of one line search

  // Positive where a row is held at its lower bound, negative at its upper, and else zero.
  GPUPROJ_MEMBER Real lean(int i) const {
    return choose(multipliers_[i] == Real(0), gradient_[i], multipliers_[i]);
  }

  GPUPROJ_MEMBER auto is_inequality(int i) const {
    return point_.row_lower[i] < point_.row_upper[i];
  }

  GPUPROJ_MEMBER auto is_out(int i) const {
    const auto is_slack = (lean(i) == Real(0)) & is_inequality(i);
    if (!point_.is_soft()) return is_slack;
    return is_slack |
           ((magnitude(multipliers_[i]) >= point_.penalty[i]) & (gradient_[i] == Real(0)));
  }

  // A multiplier that reaches its penalty takes that exactly.
  GPUPROJ_MEMBER Real moved(int i) const {
    const Real multiplier = multipliers_[i], move = move_[i], sum = multiplier + move;
    if (!point_.is_soft()) return sum;
    const Real most = point_.penalty[i], least = Real(0) - most;
    return choose(move >= most - multiplier, most,
                  choose(move <= least - multiplier, least, clip(sum, least, most)));
  }

  GPUPROJ_MEMBER void find_direction(const Real& shift) const {
    Real *const weights = pull_, *const diagonal = move_;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      weights[j] = choose((x_[j] > point_.lower[j]) & (x_[j] < point_.upper[j]), Real(1), Real(0));
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      diagonal[i] =
          choose(is_out(i), Real(sizeof(Real) == sizeof(float) ? infinity() : kOut), shift);
      direction_[i] = gradient_[i];
    });
    factor_.factorize(weights, diagonal);
    factor_.solve(direction_);
  }

  // Sets the move and its pull, along the path on which a multiplier stops at its penalty, and an
  // inequality's at zero.
  GPUPROJ_MEMBER Trial<Real> propose(const Real& step) const {
    const Real zero(0);
    Trial<Real> trial{zero, zero, zero};
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      const Real full = step * direction_[i], to_zero = zero - multipliers_[i], side = lean(i);
      const Real stopped = choose(side > zero, larger(full, to_zero),
                                  choose(side < zero, smaller(full, to_zero), zero));
      Real move = choose(is_inequality(i), stopped, full);
      if (point_.is_soft()) {
        const Real penalty = point_.penalty[i];
        move = clip(move, to_zero - penalty, to_zero + penalty);
      }
      move_[i] = move;
      trial.slope += move * gradient_[i];
      trial.length += move * move;
    });
    // What the dual falls short of its first-order gain by. Unlike a difference of values, it does
    // not cancel.
    algebra_.each_column(move_, [&](int j, const Product<Real>& pull) GPUPROJ_LAMBDA {
      const Real end = unclipped_[j] + (pull_[j] = pull.sum);
      const Real reached = clip(end, Real(point_.lower[j]), Real(point_.upper[j]));
      const Real change = reached - x_[j];
      trial.loss += change * (Real(0.5) * change + (end - reached));
    });
    algebra_.add_up(trial.slope, trial.loss, trial.length);
    return trial;
  }

  const Algebra& algebra_;
  Factor& factor_;
  const Point& point_;
  Real *const x_, *const multipliers_;
  Real *const unclipped_, *const gradient_, *const pull_, *const move_, *const direction_;
};

}  // namespace gpuproj
