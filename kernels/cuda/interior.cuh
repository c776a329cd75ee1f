// Mehrotra's method for one point, by a block of threads. kernels/cpu/lanes/interior.h is its twin.
// The variables are x and, after it, the activity of each row.
#pragma once

#include "cuda/reduced.cuh"
#include "shared/interior_step.h"
#include "shared/kkt_error.h"

namespace gpuproj {

class Interior {
 public:
  struct State {
    double infeasibility, pairs;
  };

  __device__ explicit Interior(const ReducedPoint& point) : p_(point), count_(point.n + point.m) {}

  // Rounds off the corner of each bound at the point's multipliers, over about the largest gap.
  __device__ State start() const {
    double* const unclipped = vector(kPredicted);
    p_.matrix.each_column(p_.multipliers, [&](int j, Product<double> pull) {
      unclipped[j] = p_.y[j] + pull.sum;
      p_.x[j] = clip(unclipped[j], p_.lower[j], p_.upper[j]);
    });
    Tally<double, 1, 0> gap{{kLeastWidth * p_.sizes[kOfBoth]}};
    p_.matrix.each_row(p_.x, [&](int i, Product<double> activity) {
      const double multiplier = multipliers()[i] = p_.multipliers[i];
      const double target = row_target(multiplier, activity.sum, p_.row_lower[i], p_.row_upper[i]);
      unclipped[p_.n + i] = target - multiplier;
      gap.merge(0, magnitude(target - activity.sum));
    });
    gap.share_over_block();
    const double width = kStartWidth * gap.values[0];
    Tally<double, 1, 1> pairs{};
    for (int v = threadIdx.x; v < count_; v += blockDim.x) {
      each_side(v, [&](Pair& pair, double sign, double bound) {
        pair = centred_pair(sign * (unclipped[v] - bound), width * width);
        pairs.merge(0, 1);
      });
    }
    pairs.share_over_block();
    return {width, pairs.values[0]};
  }

  // Returns how far the iterate is from telling active from inactive, as a share of its size.
  __device__ double take_step(State& state) const {
    linearize();
    p_.factor.factorize(p_.matrix.entries, vector(kFreedom), vector(kCentring));
    const double centre = predict(state.pairs);
    const double step = smaller(1.0, kShareOfBoundary * correct(centre));
    for (int i = threadIdx.x; i < p_.m; i += blockDim.x)
      multipliers()[i] += step * (change(0)[i] + change(1)[i]);
    state.infeasibility *= 1 - step;
    Tally<double, 1, 0> doubt{{kSettled * state.infeasibility}};
    for (int v = threadIdx.x; v < count_; v += blockDim.x) {
      each_side(v, [&](Pair& pair, double sign, double bound) {
        doubt.merge(
            0, advance_pair(pair.slack, pair.force, rates(v, pair, sign, bound, centre), step));
      });
    }
    doubt.share_over_block();
    const double share = doubt.values[0] / p_.sizes[kOfBoth];
    return step < kShortStep && share < kSmallDoubt ? 0 : share;
  }

  // Gives the point these multipliers. A row counts as active where its force exceeds its slack.
  __device__ void release() const {
    for (int i = threadIdx.x; i < p_.m; i += blockDim.x) {
      const double multiplier = multipliers()[i];
      bool is_active = p_.row_lower[i] == p_.row_upper[i];
      each_side(p_.n + i, [&](Pair& pair, double sign, double) {
        is_active |= sign * multiplier > pair.slack;
      });
      p_.multipliers[i] = is_active && is_finite(multiplier) ? multiplier : 0;
    }
    __syncthreads();
  }

 private:
  using Pair = SidePair<double>;
  // The memory starts with two pairs for each variable.
  enum Name { kFreedom = 4, kPredicted, kCorrected, kCentring, kNames };

  __device__ double* vector(Name name) const {
    return p_.rest.next + static_cast<long long>(name) * count_;
  }
  __device__ double* multipliers() const { return vector(kNames); }
  __device__ double* change(int turn) const {
    return multipliers() + p_.m + turn * p_.problem.schedule.nodes;
  }
  __device__ double lower(int v) const { return v < p_.n ? p_.lower[v] : p_.row_lower[v - p_.n]; }
  __device__ double upper(int v) const { return v < p_.n ? p_.upper[v] : p_.row_upper[v - p_.n]; }

  template <class Visit>
  __device__ void each_side(int v, Visit visit) const {
    Pair* const pairs = reinterpret_cast<Pair*>(p_.rest.next);
    const double least = lower(v), most = upper(v);
    if (least < most && is_finite(least)) visit(pairs[v], 1.0, least);
    if (least < most && is_finite(most)) visit(pairs[count_ + v], -1.0, most);
  }

  // Calls visit(v, how those multipliers act on variable v).
  template <class Visit>
  __device__ void each_pull(const double* by_row, Visit visit) const {
    p_.matrix.each_column(by_row, [&](int j, Product<double> pull) { visit(j, pull.sum); });
    for (int i = threadIdx.x; i < p_.m; i += blockDim.x) visit(p_.n + i, -by_row[i]);
    __syncthreads();
  }

  // Sets how freely each variable moves, where the predictor takes it if the multipliers stay,
  // and in the place of the centring, the factor's diagonal.
  __device__ void linearize() const {
    each_pull(multipliers(), [&](int v, double pull) {
      const bool is_row = v >= p_.n, is_fixed = !(lower(v) < upper(v));
      Linearized<double> equation{own_stiffness(is_row, is_finite(lower(v)) || is_finite(upper(v))),
                                  is_row ? pull : pull + p_.y[v]};
      each_side(v, [&](Pair& pair, double sign, double bound) { equation.add(pair, sign, bound); });
      const double freedom = vector(kFreedom)[v] = is_fixed ? 0 : 1 / equation.stiffness;
      vector(kPredicted)[v] = is_fixed ? lower(v) : equation.moment * freedom;
      // With a smaller shift, rounding shortens the last steps on a singular face.
      if (is_row) vector(kCentring)[v - p_.n] = freedom + larger(p_.problem.shift, 1e-12);
    });
  }

  // The change in the multipliers that makes `variables` meet the rows.
  __device__ void balance(const double* variables, double* found) const {
    p_.matrix.each_row(variables, [&](int i, Product<double> activity) {
      found[i] = variables[p_.n + i] - activity.sum;
    });
    p_.factor.solve(found);
  }

  // Returns the product of slack and force for the corrector to aim at.
  __device__ double predict(double pairs) const {
    balance(vector(kPredicted), change(0));
    Prediction<double> sums;
    each_pull(change(0), [&](int v, double pull) {
      const double freedom = vector(kFreedom)[v], goal = vector(kPredicted)[v] += pull * freedom;
      double centring = 0, correction = 0;
      each_side(v, [&](Pair& pair, double sign, double bound) {
        sums.add(pair, sign, sign * (goal - bound), centring, correction);
      });
      vector(kCentring)[v] = centring * freedom;
      vector(kCorrected)[v] = correction * freedom;
    });
    Tally<double, 3, 2> tally{{sums.products, sums.crossings, sums.steepest}};
    tally.share_over_block();
    return next_centre(tally.values[2], tally.values[0], tally.values[1], pairs);
  }

  __device__ Pair rates(int v, const Pair& pair, double sign, double bound, double centre) const {
    return rates_of(pair, sign * (vector(kPredicted)[v] - bound),
                    sign * (vector(kCorrected)[v] - bound), centre);
  }

  // Returns the step to the boundary.
  __device__ double correct(double centre) const {
    for (int v = threadIdx.x; v < count_; v += blockDim.x)
      vector(kCorrected)[v] += centre * vector(kCentring)[v];
    balance(vector(kCorrected), change(1));
    Tally<double, 1, 0> steepest{{1e-10}};
    each_pull(change(1), [&](int v, double pull) {
      vector(kCorrected)[v] += vector(kPredicted)[v] + pull * vector(kFreedom)[v];
      each_side(v, [&](Pair& pair, double sign, double bound) {
        const Pair rate = rates(v, pair, sign, bound, centre);
        steepest.merge(0, -smaller(rate.slack, rate.force));
      });
    });
    steepest.share_over_block();
    return 1 / steepest.values[0];
  }

  const ReducedPoint& p_;
  const int count_;
};

}  // namespace gpuproj
