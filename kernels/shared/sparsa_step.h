// One step of SpaRSA (Hager and Zhang, Algorithm 2.1), for the CPU lanes and the CUDA kernels.
//
// A step evaluates one trial: a pass over the columns, a pass over the rows, then `judge_trial`.
// A rejected trial costs one step like any other, so the points of a batch never diverge.
#pragma once

#include "shared/kkt_error.h"

namespace gpuproj {

// Equations (2.2) and (2.3), with step = 1 / alpha. An infinite bound never wins. `kink` stands for
// a multiplier of zero.
template <class Real>
GPUPROJ_INLINE Real prox(Real multiplier, Real activity, Real lower, Real upper, Real step,
                         Real kink = Real(0)) {
  return clip(kink, multiplier + step * (lower - activity), multiplier + step * (upper - activity));
}

// A start from elsewhere may lean on a bound that this point does not have.
GPUPROJ_INLINE double admissible(double multiplier, double lower, double upper,
                                 double penalty = infinity()) {
  const bool has_bound = magnitude(multiplier * (multiplier > 0 ? lower : upper)) < 1e300;
  return has_bound ? clip(multiplier, -penalty, penalty) : 0;
}

template <class Real>
struct TrialSums {
  Real value;        // the dual function at the trial
  Real value_terms;  // the size of its terms, which bounds its rounding
  Real moved;        // s's, for the move s from the iterate to the trial
  Real curvature;    // s'r, for the change r in activity
  Real response;     // r'r over the rows that moved
};

template <class Real>
GPUPROJ_INLINE TrialSums<Real> no_trial_sums() {
  return {Real(0), Real(0), Real(0), Real(0), Real(0)};
}

// Returns x_j, given pull = (A' lambda)_j, and adds the column's share of the dual function.
template <class Real>
GPUPROJ_INLINE Real add_trial_column(TrialSums<Real>& sums, Real y, Real pull, Real lower,
                                     Real upper) {
  const Real x = clip(y + pull, lower, upper);
  const Real distance = Real(0.5) * (x - y) * (x - y);
  const Real coupling = x * pull;
  sums.value = sums.value + (distance - coupling);
  sums.value_terms = sums.value_terms + (distance + magnitude(coupling));
  return x;
}

// `support` is the row's share of the dual function.
template <class Real>
GPUPROJ_INLINE void add_trial_row(TrialSums<Real>& sums, Real trial, Real trial_activity,
                                  Real multiplier, Real activity, Real support) {
  const Real zero(0);
  const Real move = trial - multiplier;
  const Real change = choose(move == zero, zero, trial_activity - activity);
  sums.value = sums.value + support;
  sums.value_terms = sums.value_terms + magnitude(support);
  sums.moved = sums.moved + move * move;
  sums.curvature = sums.curvature + move * change;
  sums.response = sums.response + change * change;
}

struct SparsaRules {
  double tolerance;
  double rounding;  // the unit roundoff of the arithmetic in use
  double budget;    // the number of steps that cost as much as handing the point on
};

enum Verdict : int { kRejected, kAccepted, kConverged, kHandOff };

constexpr int kValueMemory = 8;  // M of (2.1)

struct SparsaState {
  double step;
  double values[kValueMemory];
  double short_steps[2];
  double best_error;
  double reviewed_error;
  int steps;
  int accepted;
  int next_review;
  int last_review;
};

GPUPROJ_INLINE void start_point(SparsaState& state, const SparsaRules& rules) {
  state.step = 1;  // exact for orthogonal rows of unit norm
  state.short_steps[0] = state.short_steps[1] = 1e300;
  state.best_error = state.reviewed_error = 1e300;
  state.steps = state.accepted = state.last_review = 0;
  state.next_review = static_cast<int>(clip(rules.budget / 16, 4.0, 1e6));
}

// The dual function has that value at the iterate, and earlier ones no longer count.
GPUPROJ_INLINE void forget_values(SparsaState& state, double value) {
  for (int k = 0; k < kValueMemory; ++k) state.values[k] = value;
}

// The nonmonotone test. Near the optimum, differences of dual values drown in rounding.
GPUPROJ_INLINE bool is_acceptable(const SparsaState& state, const TrialSums<double>& sums,
                                  const SparsaRules& rules) {
  double reference = state.values[0];
  for (int k = 1; k < kValueMemory; ++k) reference = smaller(reference, state.values[k]);
  const double noise = 16 * rules.rounding * sums.value_terms;
  return sums.value >= reference + 1e-4 * sums.moved / state.step - noise;
}

// The Barzilai-Borwein step. Where its two quotients disagree, the shortest recent one damps the
// stiff directions first (the ABBmin rule of Frassoldati, Zanni and Zanghirati).
GPUPROJ_INLINE void update_step(SparsaState& state, const TrialSums<double>& sums) {
  if (!(sums.curvature > 0)) {
    state.step = smaller(4 * state.step, 1e12);
    return;
  }
  const double long_step = sums.moved / sums.curvature;
  const double short_step = sums.curvature / sums.response;
  const double shortest = smaller(short_step, smaller(state.short_steps[0], state.short_steps[1]));
  state.short_steps[1] = state.short_steps[0];
  state.short_steps[0] = short_step;
  state.step = clip(short_step < 0.5 * long_step ? shortest : long_step, 1e-12, 1e12);
}

// Whether the rate since the last review would take longer than handing the point on.
GPUPROJ_INLINE bool is_too_slow(SparsaState& state, const SparsaRules& rules) {
  if (state.steps < state.next_review) return false;
  const float gained =
      logf(static_cast<float>(smaller(state.reviewed_error / state.best_error, 1e30)));
  const float needed = logf(static_cast<float>(smaller(state.best_error / rules.tolerance, 1e30)));
  const int window = state.steps - state.last_review;
  state.reviewed_error = state.best_error;
  state.last_review = state.steps;
  state.next_review = 2 * state.steps;
  return !(needed * window <= gained * rules.budget) || state.steps > 3 * rules.budget;
}

// A point leaves with its trial on kConverged and on kHandOff.
GPUPROJ_INLINE Verdict judge_trial(SparsaState& state, const TrialSums<double>& sums, double error,
                                   const SparsaRules& rules) {
  ++state.steps;
  if (!(sums.value_terms < 1e300)) return kHandOff;
  if (error <= rules.tolerance) return kConverged;
  if (state.steps > 1 && sums.value_terms < 1e-290) return kHandOff;  // the squares underflow
  if (state.accepted == 0) {
    forget_values(state, sums.value);
  } else if (is_acceptable(state, sums, rules)) {
    for (int k = kValueMemory - 1; k > 0; --k) state.values[k] = state.values[k - 1];
    state.values[0] = sums.value;
    update_step(state, sums);
  } else {
    const double secant = sums.curvature > 0 ? sums.moved / sums.curvature : state.step;
    state.step = clip(secant, 0.01 * state.step, 0.5 * state.step);
    return state.step < 1e-14 ? kHandOff : kRejected;
  }
  ++state.accepted;
  state.best_error = smaller(state.best_error, error);
  return is_too_slow(state, rules) ? kHandOff : kAccepted;
}

}  // namespace gpuproj
