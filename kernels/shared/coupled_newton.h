// Newton's method on the few rows that couple many disjoint ones, as the sinks of a transport do.
//
// A sweep solves every disjoint row exactly at the coupling multipliers. This judges that sweep and
// moves them. `Real` is the precision of the step, and the multipliers are always float64.
//
// `Rows` are the coupling rows after a sweep, and those who work on them:
//   width, lower(c), upper(c), squared_norm(c), activity(c), terms(c)
//   each(count, visit)            as in shared/algebra.h
//   share(sum, most)              gives all workers the sum and the maximum of what each has found
//   solve(shifts, values, found)  with the Hessian plus those shifts; calls found(c, that entry)
#pragma once

#include "shared/kkt_error.h"

namespace gpuproj {

// The sweeps are in float32 while it searches, and the one that writes the answer is the last.
enum CoupledPhase : int { kSearching, kClosing, kWriting, kOver };

template <class Real>
struct CoupledState {
  int phase, steps = 0;
  Real slope = 0, damping = 0.1f, gap = 1;  // of the move on trial; with none, the slope is zero
  int has_shortened = false;
};

template <class Real, class Rows>
class CoupledNewton {
  using State = CoupledState<Real>;
  // Gaps over their rows' terms: where float32 ends, rounding, and where steps in vain may end.
  static constexpr Real kRoughGap = 3e-6f, kExactGap = 2e-14f, kCloseGap = 1e-11f;
  // Of a row's squared norm. Dependent rows cannot be factored with less.
  static constexpr Real kLeastShift = sizeof(Real) == sizeof(float) ? 2e-6f : 1e-10f;
  static constexpr Real kMostOvershoot = 0.7f;  // of a step's first slope, for its last one

 public:
  // The `memory` has four vectors of the rows' width: the multipliers, two that last from step to
  // step, and one more. The `scratch` has three.
  GPUPROJ_MEMBER CoupledNewton(const Rows& rows, double* memory, Real* scratch)
      : rows_(rows),
        multipliers_(memory),
        move_(memory + rows.width),
        earlier_(memory + 2 * rows.width),
        activities_(memory + 3 * rows.width),
        gaps_(scratch),
        values_(scratch + rows.width),
        shifts_(scratch + 2 * rows.width) {}

  GPUPROJ_MEMBER void step(State& state) const {
    Real fall = 0, gap = 0;
    rows_.each(rows_.width, [&](int c) GPUPROJ_LAMBDA {
      const double activity = activities_[c] = rows_.activity(c);
      const Real terms = static_cast<Real>(rows_.terms(c)), own = magnitude(gap_of(c));
      if (state.slope > 0) fall += static_cast<Real>(move_[c] * (activity - earlier_[c]));
      gap = larger<Real>(gap, own == 0 ? 0 : own < terms ? own / terms : 1);
    });
    rows_.share(fall, gap);
    ++state.steps;
    const bool is_rough = state.phase == kSearching;
    const bool is_spent = 2 * gap > state.gap && gap < (is_rough ? 100 * kRoughGap : kCloseGap);
    if (is_spent || gap <= (is_rough ? kRoughGap : kExactGap)) {
      // Float32 still gives a step, but no fair test of it.
      if (++state.phase == kClosing) take_newton_step(state, gap);
      state.slope = 0, state.gap = 1;
    } else if (fall > (1 + kMostOvershoot) * state.slope) {
      shorten(state, clip<Real>(state.slope / fall, 0.1f, 0.6f));
    } else {
      state.damping = smaller<Real>(state.damping * (state.has_shortened ? 4 : 0.25f), 1);
      take_newton_step(state, gap);
    }
  }

 private:
  GPUPROJ_MEMBER Real gap_of(int c) const {
    const double activity = activities_[c];
    return static_cast<Real>(row_target(multipliers_[c], activity, rows_.lower(c), rows_.upper(c)) -
                             activity);
  }

  // To where the slope would be zero, if it fell evenly.
  GPUPROJ_MEMBER void shorten(State& state, Real share) const {
    rows_.each(rows_.width, [&](int c) GPUPROJ_LAMBDA {
      const double shorter = share * move_[c];
      multipliers_[c] += shorter - move_[c], move_[c] = shorter;
    });
    state.slope *= share, state.has_shortened = true;
  }

  // An inequality's multiplier stops at zero.
  GPUPROJ_MEMBER void take_newton_step(State& state, Real gap) const {
    const Real shift = larger(state.damping * gap, kLeastShift);
    const auto is_inequality = [&](int c)
                                   GPUPROJ_LAMBDA { return rows_.lower(c) < rows_.upper(c); };
    rows_.each(rows_.width, [&](int c) GPUPROJ_LAMBDA {
      values_[c] = gaps_[c] = gap_of(c);
      const bool is_slack = gaps_[c] == 0 && multipliers_[c] == 0 && is_inequality(c);
      shifts_[c] = is_slack ? static_cast<Real>(infinity()) : shift * rows_.squared_norm(c);
    });
    Real* const direction = shifts_;
    rows_.solve(shifts_, values_, [&](int c, Real entry) GPUPROJ_LAMBDA { direction[c] = entry; });
    Real slope = 0, unused = 0;
    rows_.each(rows_.width, [&](int c) GPUPROJ_LAMBDA {
      const double lean = multipliers_[c] == 0 ? gaps_[c] : multipliers_[c];
      double move = direction[c];
      if (is_inequality(c) && (multipliers_[c] + move) * lean <= 0) move = -multipliers_[c];
      multipliers_[c] += move_[c] = move, earlier_[c] = activities_[c];
      slope += static_cast<Real>(move) * gaps_[c];
    });
    rows_.share(slope, unused);
    state.slope = larger<Real>(slope, 0), state.gap = gap, state.has_shortened = false;
  }

  const Rows& rows_;
  double *const multipliers_, *const move_, *const earlier_, *const activities_;
  Real *const gaps_, *const values_, *const shifts_;
};

}  // namespace gpuproj
