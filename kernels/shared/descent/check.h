// The verdict on a point. It reads x, the value, the gradient and the multipliers there, and
// nothing of the start or of the steps that led to it.
//
// It evaluates the gradient at probes, which are points of the polyhedron very near x. Their
// responses are products with the Hessian, from which conjugate gradients build Newton's step on
// the face. x is confirmed if
//   - that step moves no variable by more than tol of its size, or gains next to nothing; and
//   - the gradient that the step leaves could not gain more than tol of the value. This catches
//     the flat directions that a few probes do not reach behind the stiff ones.
//
// Each variable has a reach: the unit in which it is probed, and by which its gradient counts. That
// starts as its size. A variable that is near zero only because no step has moved it yet would so
// escape notice, so its reach grows until it changes the gradient as much as the others do.
#pragma once

#include "shared/descent/residual.h"

namespace gpuproj {

enum class Finding { kOpen, kConfirmed, kRefuted };

template <class Algebra, class Point>
class Check {
 public:
  GPUPROJ_MEMBER static long long entries(int m, int n, int probes) {
    return 5LL * n + 2LL * m + (2LL * n + 1) * probes;
  }

  GPUPROJ_MEMBER Check(const Residual<Algebra, Point>& residual, DescentState& state,
                       Pieces<double> memory)
      : residual_(residual),
        algebra_(residual.algebra),
        point_(residual.point),
        row_(residual.row),
        rules_(residual.rules),
        state_(state),
        tol_(larger(rules_.tol, 20 * rules_.rounding)),
        reaches_(memory.take(algebra_.n)),
        changes_(memory.take(algebra_.n)),
        terms_(memory.take(algebra_.n)),
        reduced_(memory.take(algebra_.n)),
        newton_(memory.take(algebra_.n)),
        multipliers_(memory.take(algebra_.m)),
        pressures_(memory.take(algebra_.m)),
        curvatures_(memory.take(static_cast<int>(rules_.most_probes))),
        probes_(memory.next) {}

  GPUPROJ_MEMBER Finding begin() const {
    residual_.measure_sizes();
    double unclaimed = 0, extent = 0, unbalanced = 0;
    algebra_.each_row(row_.x, [&](int i, const Product<double>& activity) GPUPROJ_LAMBDA {
      const double slack = residual_.slack(i, activity);
      multipliers_[i] = slack <= tol_ * activity.terms ? row_.multipliers[i] : 0;
      unclaimed += magnitude(multipliers_[i]) * slack;
    });
    algebra_.each_column(multipliers_, [&](int j, const Product<double>& pull) GPUPROJ_LAMBDA {
      reduced_[j] = row_.gradient[j] - pull.sum;
      terms_[j] = magnitude(row_.gradient[j]) + pull.terms;
      changes_[j] = newton_[j] = 0;
      reaches_[j] = larger(magnitude(row_.x[j]), 1e-3 * row_.sizes[j]);
      extent = larger(extent, reaches_[j]);
      if (is_held(j)) unclaimed += magnitude(reduced_[j]) * residual_.room(j, reduced_[j]);
      unbalanced += imbalance(j) > 0;
    });
    algebra_.add_up(unclaimed, unbalanced);
    algebra_.take_largest(extent);
    extent = extent > 1e-140 ? extent : 1;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      if (reaches_[j] <= 1e-140) reaches_[j] = kFirstReach * extent;
    });
    state_.unclaimed = unclaimed;
    state_.probes = state_.attempts = state_.gain = state_.newton_length = state_.has_widened = 0;
    state_.is_sweep = 1;
    if (unbalanced > 0 || unclaimed > tol_ * magnitude(state_.value)) return Finding::kOpen;
    return state_.residual = 0, Finding::kConfirmed;
  }

  // Sets up the projection that gives the next probe. A sweep moves every variable by the same
  // share of its reach, and the other probes follow the gradient that Newton's step leaves.
  GPUPROJ_MEMBER void aim_at_probe(const Slot& slot) const {
    double steepest = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      steepest = larger(steepest, magnitude(slope(j)) * reaches_[j]);
    });
    algebra_.take_largest(steepest);
    const double length = 2 * rules_.probe_length;
    const double step = state_.is_sweep > 0 ? 1e200 : length / larger(steepest, 1e-200);
    aim(slot, step, [&](int j) GPUPROJ_LAMBDA {
      // Equal shares would cancel in a difference of neighbours.
      const double uneven = length * (0.25 + 0.75 * 0x1p-32 * (2654435769u * (j + 1u) * (j + 1u)));
      const double share = state_.is_sweep > 0 ? (reduced_[j] > 0 ? uneven : -uneven)
                                               : step * reaches_[j] * reduced_[j];
      return -share * reaches_[j];
    });
  }

  // Sets up the projection of the point that Newton's step leads to.
  GPUPROJ_MEMBER void aim_at_newton_point(const Slot& slot) const {
    aim(slot, 1e200, [&](int j) GPUPROJ_LAMBDA { return newton_[j]; });
  }

  // Takes the projection of `aim_at_probe`. If `state.share` is then positive, so much of the
  // row's direction is the probe. Otherwise it must aim again.
  GPUPROJ_MEMBER Finding take_target(const double* target, const double* found) const {
    double length = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      row_.direction[j] = target[j] - row_.x[j];
      raise_by_share(length, magnitude(row_.direction[j]), reaches_[j]);
    });
    algebra_.take_largest(length);
    // Half of the way stays off the boundary, where the function may be undefined.
    state_.share = length > 0.02 * rules_.probe_length ? 0.5 : 0;
    if (state_.is_sweep > 0) {
      state_.is_sweep = state_.share > 0;
      return Finding::kOpen;
    }
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      multipliers_[i] += row_.by_row[i] = (found[i] - pressures_[i]) / state_.probe_step;
    });
    algebra_.each_column(row_.by_row, [&](int j, const Product<double>& pull)
                                          GPUPROJ_LAMBDA { reduced_[j] -= pull.sum; });
    const Finding finding = assess(state_.share == 0);
    if (state_.is_sweep > 0) state_.share = 0;
    return finding;
  }

  // Takes the gradient at the probe, which is in the row's `force`.
  GPUPROJ_MEMBER Finding take_response() const {
    const int n = algebra_.n, count = static_cast<int>(state_.probes);
    double *const move = probes_ + 2LL * n * count, *const response = move + n, length = 0;
    algebra_.each(n, [&](int j) GPUPROJ_LAMBDA {
      move[j] = row_.trial[j] - row_.x[j];
      response[j] = row_.force[j] - row_.gradient[j];
      raise_by_share(length, magnitude(move[j]), reaches_[j]);
    });
    algebra_.take_largest(length);
    algebra_.each(n, [&](int j) GPUPROJ_LAMBDA {
      changes_[j] = larger(changes_[j], share_of(magnitude(response[j]), length));
    });
    make_conjugate(move, response, count);
    extend_newtons_step(move, response, count);
    ++state_.probes;
    state_.is_sweep = 0;
    return assess(false);
  }

 private:
  static constexpr double kLeastProbes = 2;
  static constexpr double kFewVariables = 12;  // for which Newton's step is always completed
  static constexpr double kFirstReach = 1e-9;  // of the largest, for a variable that has no size
  static constexpr double kFairShare = 1e-2;   // of the mean energy, up to which a reach grows
  static constexpr double kPressure = 100;     // on what is active, over the probe's length

  // Whether its gradient presses variable j on a bound that it has all but reached.
  GPUPROJ_MEMBER bool is_held(int j) const {
    return !(residual_.room(j, reduced_[j]) > tol_ * residual_.size(j));
  }
  GPUPROJ_MEMBER double slope(int j) const { return is_held(j) ? 0 : reduced_[j]; }
  GPUPROJ_MEMBER double imbalance(int j) const {
    return larger(magnitude(slope(j)) - 20 * rules_.rounding * terms_[j], 0.0);
  }

  GPUPROJ_MEMBER double largest_reach() const {
    double found = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { found = larger(found, reaches_[j]); });
    algebra_.take_largest(found);
    return found;
  }

  // The norm measures each variable by its reach. Active bounds and rows are pressed on with
  // `step` times their multipliers, but gently enough for the projection to keep its digits.
  template <class Move>
  GPUPROJ_MEMBER void aim(const Slot& slot, double step, Move move) const {
    const double extent = largest_reach(), most = kPressure * rules_.probe_length;
    state_.probe_step = step * extent * extent;
    algebra_.each_row(reaches_, [&](int i, const Product<double>& reach) GPUPROJ_LAMBDA {
      const bool is_pressed = multipliers_[i] != 0 && point_.row_lower[i] < point_.row_upper[i];
      const double limit = share_of(most * extent * extent, reach.terms);
      slot.start[i] = pressures_[i] =
          is_pressed ? clip(state_.probe_step * multipliers_[i], -limit, limit) : 0;
    });
    algebra_.each_column(pressures_, [&](int j, const Product<double>& pull) GPUPROJ_LAMBDA {
      const double reach = reaches_[j], ratio = smaller(extent / reach, 1e50);
      const bool is_on_bound = !(residual_.room(j, reduced_[j]) > 0);
      const double own = is_on_bound  ? -reach * clip(step * reach * reduced_[j], -most, most)
                         : is_held(j) ? 0
                                      : move(j);
      slot.weights[j] = ratio * ratio;
      slot.y[j] = row_.x[j] + own - pull.sum / slot.weights[j];
    });
  }

  GPUPROJ_MEMBER void make_conjugate(double* move, double* response, int count) const {
    const int n = algebra_.n;
    for (int k = 0; k < count; ++k) {
      if (curvatures_[k] == 0) continue;
      const double* const older = probes_ + 2LL * n * k;
      double overlap = algebra_.dot(n, older, response);
      algebra_.add_up(overlap);
      const double share = overlap / curvatures_[k];
      algebra_.each(n, [&](int j) GPUPROJ_LAMBDA {
        move[j] -= share * older[j];
        response[j] -= share * older[n + j];
      });
    }
  }

  // By the least point along that move, or by a whole reach where the curvature allows more.
  GPUPROJ_MEMBER void extend_newtons_step(const double* move, const double* response,
                                          int count) const {
    double along = 0, curvature = 0, noise = 0, length = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      along += slope(j) * move[j];
      curvature += move[j] * response[j];
      noise += rules_.rounding * (changes_[j] + terms_[j]) * magnitude(move[j]);
      raise_by_share(length, magnitude(move[j]), reaches_[j]);
    });
    algebra_.add_up(along, curvature, noise);
    algebra_.take_largest(length);
    const bool is_curved = curvature > larger(noise, magnitude(along) * length);
    const double share = is_curved                  ? -along / curvature
                         : magnitude(along) > noise ? (along > 0 ? -1 : 1) / length
                                                    : 0;
    // A slope within the gradient's rounding is no evidence against x.
    const double counted = magnitude(along) > noise ? share : 0;
    double newton_length = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      reduced_[j] += share * response[j];
      newton_[j] += counted * move[j];
      raise_by_share(newton_length, magnitude(newton_[j]), residual_.size(j));
    });
    algebra_.each(1, [&](int) GPUPROJ_LAMBDA { curvatures_[count] = is_curved ? curvature : 0; });
    algebra_.take_largest(newton_length);
    state_.newton_length = newton_length;
    state_.gain -= 0.5 * counted * along;
  }

  // If it `is_blocked`, the polyhedron has left no room for a probe.
  GPUPROJ_MEMBER Finding assess(bool is_blocked) const {
    double gap = 0, energy = 0, moving = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      if (is_held(j)) return;
      gap += imbalance(j) * smaller(reaches_[j], residual_.room(j, reduced_[j]));
      energy += changes_[j] * reaches_[j];
      ++moving;
    });
    algebra_.add_up(gap, energy, moving);
    // Wider reaches would swell it, and so widen others in turn.
    energy = state_.energy = state_.has_widened > 0 ? state_.energy : energy;
    // A constant in the function must not loosen the test, nor a least value of zero tighten it.
    const double value = magnitude(state_.value), noise = rules_.rounding * energy;
    const double scale = larger(smaller(value, energy), 1e-9 * value);
    const double by_gain = square_root(share_of(state_.gain, 10 * larger(scale, 1e-9 * energy)));
    const double by_step = smaller(state_.newton_length, by_gain);
    const double by_slack = share_of(state_.unclaimed, larger(value, kLeastValueShare * energy));
    const bool is_last = state_.probes >= rules_.most_probes;
    const double allowed = larger(tol_ * larger(scale, is_last * kLeastValueShare * energy),
                                  (is_last ? 20 : 1) * noise);
    state_.residual = rules_.tol * larger(larger(by_step, by_slack) / tol_, share_of(gap, allowed));
    const double fair = larger(energy, scale) / larger(moving, 1.0);
    state_.is_sweep = widen_reaches(fair, larger(allowed, gap));
    state_.has_widened = larger(state_.has_widened, state_.is_sweep);
    const double least_probes =
        moving <= kFewVariables ? moving + state_.has_widened : kLeastProbes;
    const bool has_probed = state_.probes >= least_probes || is_last || is_blocked || gap <= noise;
    const bool is_near = by_step <= tol_ && by_slack <= tol_;
    if (state_.is_sweep == 0 && has_probed && (gap <= allowed || !is_near))
      return is_near ? Finding::kConfirmed : Finding::kRefuted;
    return is_last ? Finding::kRefuted : Finding::kOpen;
  }

  // Those of the variables that have too little of the energy, and could add over `least` to the
  // gap if they had their `fair` part. Returns whether there were any.
  GPUPROJ_MEMBER bool widen_reaches(double fair, double least) const {
    const double extent = largest_reach();
    double widened = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const double change = changes_[j] + terms_[j], reach = reaches_[j];
      // One that the function ignores has only its rows' pull, which may be all rounding.
      const bool is_ignored = row_.gradient[j] == 0 && changes_[j] == 0;
      const double room = smaller(residual_.room(j, reduced_[j]), is_ignored ? extent : infinity());
      if (!(imbalance(j) * fair > least * change && imbalance(j) * room > least)) return;
      const double share = larger(share_of(reach * change, fair), 1e-12);
      if (share >= kFairShare || reach >= room) return;
      // The root is right for a variable that acts alone. One that acts with others needs more.
      const double growth = larger(1 / square_root(share), smaller(0.1 / share, 100.0));
      reaches_[j] = smaller(reach * growth, room);
      ++widened;
    });
    algebra_.add_up(widened);
    return widened > 0;
  }

  const Residual<Algebra, Point> residual_;
  const Algebra& algebra_;
  const Point& point_;
  const DescentRow& row_;
  const DescentRules& rules_;
  DescentState& state_;
  const double tol_;  // no less than the function's own precision allows
  double* const reaches_;
  double* const changes_;  // of each entry of the gradient, if x moved by its reaches
  double* const terms_;    // the magnitudes that cancel in each entry of the reduced gradient
  double* const reduced_;  // the gradient less the rows' pull, after Newton's step
  double* const newton_;
  double* const multipliers_;  // after Newton's step
  double* const pressures_;    // the multipliers that the last aim has put into y
  double* const curvatures_;   // of the probes; zero for one that has shown none
  double* const probes_;       // each one's move and then its response, made conjugate
};

}  // namespace gpuproj
