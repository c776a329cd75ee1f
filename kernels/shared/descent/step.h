// The one loop of every method of `minimize`, cut where it waits: `review` follows an evaluation of
// the function and sets up a projection, and `advance` follows that and sets the next trial.
//
// Each evaluation judges one trial for every row, so no row waits for another's line search. The
// point's y is the row's start.
#pragma once

#include "shared/descent/check.h"
#include "shared/descent/dense.h"
#include "shared/descent/diagonal.h"
#include "shared/descent/residual.h"
#include "shared/descent/secants.h"

namespace gpuproj {

template <class Algebra, class Point>
class DescentStep {
 public:
  GPUPROJ_MEMBER static long long entries(int m, int n, int pairs, int probes) {
    return 9LL * n + 3LL * m + kMostPastValues + Diagonal<Algebra>::entries(n) +
           Secants<Algebra>::entries(m, n, larger(pairs, 1)) +
           Check<Algebra, Point>::entries(m, n, probes);
  }

  // `memory` starts as zeros. `dense` is that of dense.h, or null.
  GPUPROJ_MEMBER DescentStep(const Algebra& algebra, const Point& point, const DescentRules& rules,
                             DescentState& state, double* memory, double* dense)
      : algebra_(algebra),
        point_(point),
        rules_(rules),
        state_(state),
        row_(algebra.m, algebra.n, larger(static_cast<int>(rules.pairs), 1), {memory}),
        dense_(dense) {}

  // `hints` are the Hessian's diagonal, if it `has_hints`.
  template <class Vector>
  GPUPROJ_MEMBER void review(double value, const Vector& gradient, const Vector& hints,
                             bool has_hints, const Slot& slot) const {
    if (state_.ending == kRunning && state_.phase == kProbing) {
      if (state_.needs_target == 0) judge_probe(gradient);
    } else if (state_.ending == kRunning) {
      const bool is_first = state_.scale == 0;
      if (is_first) begin(value, gradient, has_hints);
      const bool has_moved =
          !is_first && state_.needs_target == 0 && judge(value, gradient, has_hints);
      if (has_hints && (is_first || has_moved)) diagonal().take(state_, hints);
      if (has_moved) choose_step(), choose_phase();
    }
    if (state_.ending == kRunning && state_.needs_target > 0) return aim(slot);
    algebra_.each(algebra_.n,
                  [&](int j) GPUPROJ_LAMBDA { slot.y[j] = row_.x[j], slot.weights[j] = 1; });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA { slot.start[i] = 0; });
    if (slot.metric) take_weights_as_metric(slot);
  }

  // `found` has the projection's multipliers. `is_basic` may be null: see `Proposal`.
  GPUPROJ_MEMBER void advance(const double* target, const double* found, double error,
                              const double* is_basic) const {
    if (state_.ending != kRunning || state_.needs_target == 0) return;
    if (state_.phase == kProbing) return set_probe(target, found, error);
    if (state_.phase > kProbing) return set_leap(target, error);
    if (!(error <= kUsableError)) return mistrust();
    take_multipliers(found);
    const int steps = static_cast<int>(state_.steps);
    if (steps < 8 || steps % 8 == 0) residual().measure_sizes();
    residual().measure(state_, target);
    if (state_.residual < 0.99 * state_.least_residual)
      state_.least_residual = state_.residual, state_.idle_steps = 0;
    const bool is_due = is_check_due(), has_steps = state_.steps < rules_.most_steps;
    if (state_.extent >= 1e20 && !is_due) return end(kEndless);
    if (!has_steps) return is_due ? begin_check() : end(kOutOfSteps);
    if (state_.idle_steps > kMostIdleSteps) return give_up();
    set_direction(target, is_basic);
    if (!(state_.slope < 0)) return is_due ? begin_check() : try_another_way();
    state_.phase = is_due ? kLastStep : kDescending;
    state_.needs_target = 0;
    set_trial(1);
  }

 private:
  static constexpr double kSufficientDecrease = 1e-4;  // Luo and Tseng's tau_3
  static constexpr double kMostRejections = 60;
  static constexpr double kMostIdleSteps = 500;  // with neither a lower value nor a lower residual
  static constexpr double kLongestMove = 1e4;    // times x, so that the projection keeps its digits
  static constexpr double kLongestStride = 1e4;
  // After so many steps, a check may confirm x against the cheap test, or find a better way on.
  static constexpr double kDoubtfulIdleSteps = 20, kSlowSteps = 200;
  static constexpr double kShrinkage = 1e-4;  // of x, at which the origin is tried
  static constexpr double kUsableError = 1e-8, kRowNoise = 1e-10;

  GPUPROJ_MEMBER Residual<Algebra, Point> residual() const {
    return {algebra_, point_, row_, rules_};
  }
  GPUPROJ_MEMBER Diagonal<Algebra> diagonal() const { return {algebra_, row_}; }
  GPUPROJ_MEMBER DenseHessian<Algebra> dense() const { return {algebra_, row_, dense_}; }
  GPUPROJ_MEMBER Secants<Algebra> secants() const {
    return {algebra_, row_, {row_.rest + Diagonal<Algebra>::entries(algebra_.n)}};
  }
  GPUPROJ_MEMBER Check<Algebra, Point> check() const {
    const int m = algebra_.m, n = algebra_.n;
    return {residual(),
            state_,
            {row_.rest + Diagonal<Algebra>::entries(n) +
             Secants<Algebra>::entries(m, n, row_.most_pairs)}};
  }
  GPUPROJ_MEMBER bool is_equality(int i) const {
    return !(point_.row_lower[i] < point_.row_upper[i]);
  }

  GPUPROJ_MEMBER bool is_shifted(int i) const { return state_.is_shifted > 0 && is_equality(i); }

  template <class Vector>
  GPUPROJ_MEMBER void begin(double value, const Vector& gradient, bool has_hints) const {
    double largest = 0, faults = 0 * value;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      largest = larger(largest, magnitude(gradient[j]));
      faults += 0 * gradient[j];
    });
    algebra_.take_largest(largest);
    algebra_.add_up(faults);
    state_.scale =
        largest > 1e-300 && faults == 0 ? rough_power(-static_cast<int>(rough_log(largest))) : 1;
    algebra_.each(algebra_.n,
                  [&](int j) GPUPROJ_LAMBDA { row_.gradient[j] = state_.scale * gradient[j]; });
    state_.refuted_steps = -1;
    state_.least_value = state_.value = state_.scale * value;
    state_.least_residual = infinity();
    state_.stride = kLongestStride;
    state_.needs_target = 1;
    diagonal().begin(state_, has_hints);
    if (faults != 0) end(kNotANumber);
  }

  // Returns whether it has taken the trial.
  template <class Vector>
  GPUPROJ_MEMBER bool judge(double given_value, const Vector& gradient, bool has_hints) const {
    const double value = state_.scale * given_value;
    double bend = 0, terms = 0, responses = 0, reach = 0, not_numbers = value != value;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const double own = row_.force[j] = state_.scale * gradient[j],
                   move = row_.trial[j] - row_.x[j];
      const double response = own - row_.gradient[j],
                   size = larger(residual().size(j), magnitude(move));
      bend += move * response;
      terms += magnitude(own * row_.trial[j]);
      not_numbers += own != own;
      responses += magnitude(move * response);
      raise_by_share(reach, magnitude(move), size);
    });
    algebra_.add_up(bend, terms, responses, not_numbers);
    algebra_.take_largest(reach);
    state_.has_met_nan = not_numbers > 0 || (state_.has_met_nan > 0 && reach == 0);
    if (value == -infinity()) return end(kEndless), false;
    if (!(magnitude(value) + terms < infinity())) {
      // The function may well be undefined on the boundary alone.
      return reject(state_.rejections == 0 ? 0.9 : state_.rejections < 3 ? 0.5 : 0.1), false;
    }
    // Near the optimum a difference of values is rounding, and the gradients say more.
    const double slope = state_.share * state_.slope, modelled = slope + 0.5 * bend;
    double change = value - state_.value, allowed = 0;
    if (magnitude(change) <= rules_.noise * (magnitude(state_.value) + terms + state_.energy))
      change = modelled;
    for (int k = 0; k < rules_.past_values; ++k) allowed = larger(allowed, row_.excesses[k]);
    const double demanded = stays_on_segment() ? -slope : state_.length / state_.step;  // (5.2)
    const bool is_taken = change <= allowed - kSufficientDecrease * demanded;
    if (reach > 0 && (is_taken || state_.steps == 0)) {
      // A move along a direction with no curvature must not wipe out what the others have shown.
      const double energy = larger(responses / reach / reach, 0.9 * state_.energy);
      state_.energy = state_.energy > 0 ? smaller(energy, 4 * state_.energy) : energy;
    }
    if (!is_taken) {
      const bool is_parabola = magnitude(change - modelled) <= 0.01 * bend;
      return reject(clip(-slope / (2 * (change - slope)), is_parabola ? 1e-30 : 0.1, 0.5)), false;
    }
    state_.bend = bend;
    accept(value, change, has_hints);
    return true;
  }

  GPUPROJ_MEMBER bool stays_on_segment() const {
    return rules_.backtracks_on_segment > 0 || state_.phase > kProbing;
  }

  GPUPROJ_MEMBER void reject(double kept) const {
    if (state_.phase == kLastStep) return begin_check();
    if (++state_.rejections > kMostRejections) return give_up();
    if (stays_on_segment()) return set_trial(state_.share * kept);
    state_.step *= smaller(kept, 0.5);  // (5.1)
    state_.needs_target = 1;
  }

  // The new gradient is in `force`.
  GPUPROJ_MEMBER void accept(double value, double change, bool has_hints) const {
    const int n = algebra_.n;
    const Secants<Algebra> pairs = secants();
    ++state_.steps;
    if (state_.pairs > 0) state_.stride = smaller(3 * state_.stride, kLongestStride);
    pairs.open(state_);
    double *const move = pairs.move(state_, 0), *const response = pairs.response(state_, 0);
    algebra_.each(n, [&](int j) GPUPROJ_LAMBDA {
      response[j] = row_.force[j] - row_.gradient[j];
      move[j] = row_.trial[j] - row_.x[j];
      row_.x[j] = row_.trial[j];
      row_.gradient[j] = row_.force[j];
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      move[n + i] = state_.share * row_.direction[n + i];
    });
    algebra_.each(1, [&](int) GPUPROJ_LAMBDA {
      for (int k = kMostPastValues - 1; k > 0; --k)
        row_.excesses[k] = row_.excesses[k - 1] - change;
    });
    const bool has_fallen = value < state_.least_value - 1e-13 * magnitude(value);
    state_.idle_steps = has_fallen ? 0 : state_.idle_steps + 1;
    state_.least_value = has_fallen ? value : state_.least_value;
    state_.value = value;
    state_.needs_target = 1;
    if (state_.damping > 0) return dense().learn(state_, move, response);
    if (rules_.pairs == 0 || state_.bend < 0) state_.pairs = 0;
    if (state_.pairs == 0) return;
    pairs.close(state_);
    if (state_.bend > 1e-290) diagonal().learn(state_, move, response, has_hints);
  }

  // By Barzilai and Borwein's quotients. Beside the pairs' long strides, the short one does better.
  GPUPROJ_MEMBER void choose_step() const {
    const bool renews = static_cast<int>(state_.steps - 1) % static_cast<int>(rules_.cycle) == 0 ||
                        state_.rejections > 0;
    state_.rejections = 0;
    if (!renews || state_.damping > 0) return;
    double moves = state_.share * state_.share * state_.length, responses = 0;
    if (rules_.pairs > 0) {
      const double *const move = secants().move(state_, 0), *const response =
                                                                secants().response(state_, 0);
      moves = 0;
      algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
        const double weight = diagonal().weight(state_, j);
        moves += weight * move[j] * move[j];
        responses += move[j] == 0 ? 0 : response[j] * response[j] / weight;
      });
      algebra_.add_up(moves, responses);
    }
    const double bend = state_.bend, step = moves / bend;
    state_.step = !(bend > 1e-290)   ? 10 * state_.step
                  : rules_.pairs > 0 ? larger(bend / responses, 1e-4 * step)
                                     : step;
  }

  // The equalities' multipliers are taken off the gradient, where that brings y nearer. It changes
  // no projection. Returns how far a step of 1 would move the variables that no bound holds: a huge
  // penalty on one that it has driven to its bound must not set the others' scale.
  GPUPROJ_MEMBER double set_force(const Slot& slot) const {
    double free = 0, every = 0, plain = 0, extent = 0, forces = 0;
    const auto take = [&](int j, double pull) GPUPROJ_LAMBDA {
      const double x = row_.x[j], force = row_.force[j] = row_.gradient[j] - pull;
      const double inverse = 1 / (slot.weights[j] = diagonal().weight(state_, j));
      const bool is_held = force > 0 ? x <= point_.lower[j] : x >= point_.upper[j];
      every = larger(every, magnitude(force) * inverse);
      plain = larger(plain, magnitude(row_.gradient[j]) * inverse);
      free = larger(free, is_held ? 0 : magnitude(force) * inverse);
      forces += is_held ? 0 : magnitude(force * x);
      extent = larger(extent, magnitude(x));
    };
    if (state_.has_inequalities > 0) {
      algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
        row_.by_row[i] = is_equality(i) ? row_.multipliers[i] : 0;
      });
      algebra_.each_column(row_.by_row, [&](int j, const Product<double>& pull)
                                            GPUPROJ_LAMBDA { take(j, pull.sum); });
    } else {
      algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { take(j, row_.pull[j]); });
    }
    algebra_.take_largest(free, every, plain, extent);
    // On dependent rows the multipliers would otherwise feed on their own size.
    state_.is_shifted = every <= 2 * plain;
    if (state_.is_shifted == 0) {
      free = every = forces = 0;
      algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { take(j, 0); });
      algebra_.take_largest(free, every);
    }
    algebra_.add_up(forces);
    state_.forces = forces;
    state_.extent = extent > 1e-280 ? extent : 1;
    return larger(free > 0 ? free : every, 1e-280);
  }

  GPUPROJ_MEMBER void aim(const Slot& slot) const {
    if (state_.phase < kProbing) return aim_downhill(slot);
    if (state_.phase == kProbing) check().aim_at_probe(slot);
    if (state_.phase == kToNewtonPoint) check().aim_at_newton_point(slot);
    if (state_.phase == kToOrigin) {
      algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { slot.y[j] = 0, slot.weights[j] = 1; });
      algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA { slot.start[i] = 0; });
    }
    if (slot.metric) take_weights_as_metric(slot);
  }

  GPUPROJ_MEMBER void aim_downhill(const Slot& slot) const {
    const double steepness = set_force(slot), longest = kLongestMove * state_.extent;
    if (state_.step == 0)
      state_.step = smaller(state_.is_weighted > 0 ? 1 : infinity(),
                            (state_.is_weighted > 0 ? 10 : 0.1) * state_.extent / steepness);
    state_.step = clip(state_.step, 1e-280, longest / steepness);
    bool is_dense = dense_;
    if (is_dense && state_.damping == 0) dense().begin(state_, slot.weights);
    if (is_dense && !(is_dense = dense().aim(state_, slot, longest))) state_.damping = 0;
    if (is_dense) {
      // Its metric goes with the step, which then stays as it was.
      algebra_.each(algebra_.n * algebra_.n,
                    [&](int k) GPUPROJ_LAMBDA { slot.metric[k] *= state_.step; });
    } else {
      aim_by_gradient(slot, longest);
    }
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      slot.start[i] = is_shifted(i) ? 0 : state_.step * row_.multipliers[i];
    });
  }

  GPUPROJ_MEMBER void aim_by_gradient(const Slot& slot, double longest) const {
    if (dense_) state_.pairs = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const double x = row_.x[j];
      if (x > point_.lower[j] && x < point_.upper[j]) row_.is_held[j] = 0;
      slot.y[j] = state_.pairs == 0 ? x : row_.is_held[j] > 0 ? 0 : row_.gradient[j] - row_.pull[j];
    });
    if (state_.pairs > 0)
      secants().improve(state_, slot.weights, longest, slot.y, slot.y, row_.force);
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      slot.y[j] -= state_.step * row_.force[j] / slot.weights[j];
    });
    if (slot.metric) take_weights_as_metric(slot);
  }

  GPUPROJ_MEMBER void take_weights_as_metric(const Slot& slot) const {
    const int n = algebra_.n;
    algebra_.each(n * n, [&](int k) GPUPROJ_LAMBDA { slot.metric[k] = 0; });
    algebra_.each(n, [&](int j) GPUPROJ_LAMBDA { slot.metric[j * n + j] = slot.weights[j]; });
  }

  GPUPROJ_MEMBER void take_multipliers(const double* found) const {
    double inequalities = 0;
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      const double earlier = is_shifted(i) && rules_.projects > 0 ? row_.multipliers[i] : 0;
      row_.multipliers[i] = earlier + found[i] / state_.step;
      inequalities += !is_equality(i) && found[i] != 0;
    });
    algebra_.add_up(inequalities);
    state_.has_inequalities = inequalities;
  }

  // The rows count apart, which keeps the projection's rounding out of the slope.
  GPUPROJ_MEMBER void set_direction(const double* target, const double* is_basic) const {
    double slope = 0, length = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const double move = row_.direction[j] = target[j] - row_.x[j];
      slope += (row_.gradient[j] - row_.pull[j]) * move;
      length += is_basic && is_basic[j] > 0 ? 0 : move * move;
      row_.is_held[j] = target[j] <= point_.lower[j] || target[j] >= point_.upper[j];
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      double change = 0, terms = 0;
      if (!is_equality(i)) {
        algebra_.each_entry(i, [&](int j, double a) GPUPROJ_LAMBDA {
          change += a * row_.direction[j], terms += magnitude(a * target[j]);
        });
      }
      change = row_.direction[algebra_.n + i] = magnitude(change) > kRowNoise * terms ? change : 0;
      slope += smaller(row_.multipliers[i] * change, 0.0);  // more only mends rounding in x
    });
    algebra_.add_up(slope, length);
    state_.slope = slope, state_.length = length;
  }

  GPUPROJ_MEMBER void set_trial(double share) const {
    state_.share = share;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const double lower = point_.lower[j], upper = point_.upper[j];
      const double moved = clip(row_.x[j] + share * row_.direction[j], lower, upper);
      // Rounding must not keep a variable off the bound that its target is on.
      const bool arrives = share == 1 && row_.is_held[j] > 0;
      row_.trial[j] = !arrives ? moved : moved - lower <= upper - moved ? lower : upper;
    });
  }

  // The target is no way down. A plain step would be one, unless it is too short to show.
  GPUPROJ_MEMBER void try_another_way() const {
    if (state_.damping > 0) state_.damping = 0;
    if (state_.pairs == 0 || dense_) state_.step *= 100;
    state_.stride *= state_.pairs > 0 ? 0.03 : 1;
    state_.pairs = 0;
    if ((state_.rejections += 6) > kMostRejections) give_up();
  }

  // The projection has failed, so the next is to be an easier one.
  GPUPROJ_MEMBER void mistrust() const {
    state_.damping *= 1e3;
    state_.spread = square_root(state_.spread);
    state_.step *= 0.01;
    state_.pairs = 0;
    if ((state_.rejections += 10) > kMostRejections) give_up();
  }

  // The steps make no progress. That is so at a minimum too.
  GPUPROJ_MEMBER void give_up() const {
    const bool is_spent = state_.idle_steps > kMostIdleSteps + 10;
    if (state_.steps > state_.refuted_steps && !is_spent) return begin_check();
    end(state_.has_met_nan > 0 ? kNotANumber : kStuck);
  }

  // Each refutation makes the next check wait longer, unless the gap has fallen since.
  GPUPROJ_MEMBER bool is_check_due() const {
    if (state_.steps <= state_.refuted_steps) return false;
    const double pause = rough_power(smaller(state_.refutations, 10.0));
    const bool has_waited = state_.refutations == 0 || state_.steps >= state_.refuted_steps + pause;
    if (state_.residual <= rules_.tol) return has_waited || state_.gap <= 0.1 * state_.refuted_gap;
    const bool is_slow = state_.steps >= larger(kSlowSteps, 2 * state_.refuted_steps);
    return is_slow || (has_waited && state_.idle_steps >= kDoubtfulIdleSteps);
  }

  // After a move. No iterate is ever near a minimum at zero, as a share of its size, so a
  // shrinking x is offered the origin itself.
  GPUPROJ_MEMBER void choose_phase() const {
    if (state_.phase == kLastStep) return begin_check();
    state_.largest_extent = larger(state_.largest_extent, state_.extent);
    const bool has_shrunk = state_.extent < kShrinkage * state_.largest_extent;
    if (has_shrunk) state_.largest_extent = state_.extent;
    state_.phase = has_shrunk && state_.steps < rules_.most_steps ? kToOrigin : kDescending;
  }

  GPUPROJ_MEMBER void begin_check() const {
    state_.phase = kProbing;
    state_.needs_target = 1;
    follow(check().begin());
  }

  GPUPROJ_MEMBER void set_probe(const double* target, const double* found, double error) const {
    const bool may_go_on = error <= kUsableError && ++state_.attempts <= 3 * rules_.most_probes;
    follow(may_go_on ? check().take_target(target, found) : Finding::kRefuted);
    if (state_.ending != kRunning || state_.phase != kProbing || state_.share == 0) return;
    state_.needs_target = 0;
    set_trial(state_.share);
  }

  template <class Vector>
  GPUPROJ_MEMBER void judge_probe(const Vector& gradient) const {
    double faults = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      faults += 0 * (row_.force[j] = state_.scale * gradient[j]);
    });
    algebra_.add_up(faults);
    if (faults != 0 && state_.share > 1e-3) return set_trial(0.1 * state_.share);
    state_.needs_target = 1;
    follow(faults == 0 ? check().take_response() : Finding::kRefuted);
  }

  GPUPROJ_MEMBER void follow(Finding finding) const {
    if (finding == Finding::kConfirmed) end(kMinimized);
    if (finding != Finding::kRefuted) return;
    ++state_.refutations;
    state_.refuted_steps = state_.steps;
    state_.refuted_gap = state_.gap;
    state_.rejections = 0;
    state_.phase =
        state_.gain > 0 && state_.steps < rules_.most_steps ? kToNewtonPoint : kDescending;
  }

  // For a target that the method itself has not chosen.
  GPUPROJ_MEMBER void set_leap(const double* target, double error) const {
    if (error <= kUsableError) set_direction(target, nullptr);
    if (error <= kUsableError && state_.slope < 0) {
      state_.needs_target = 0;
      set_trial(1);
    } else {
      state_.phase = kDescending;
    }
  }

  GPUPROJ_MEMBER void end(Ending ending) const {
    state_.ending = ending;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { row_.trial[j] = row_.x[j]; });
  }

  const Algebra& algebra_;
  const Point& point_;
  const DescentRules& rules_;
  DescentState& state_;
  const DescentRow row_;
  double* const dense_;
};

}  // namespace gpuproj
