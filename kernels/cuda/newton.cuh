// Semismooth Newton for one point, by a block of threads. kernels/cpu/lanes/newton.h is its twin.
#pragma once

#include "cuda/kkt_check.cuh"
#include "cuda/reduced.cuh"
#include "shared/newton_step.h"
#include "shared/sparsa_step.h"

namespace gpuproj {

class Newton {
 public:
  __device__ explicit Newton(const ReducedPoint& point)
      : p_(point),
        arena_(point.rest),
        unclipped_(arena_.take(p_.n)),
        gradient_(arena_.take(p_.m)) {}

  __device__ void start() const {
    for (int i = threadIdx.x; i < p_.m; i += blockDim.x)
      p_.multipliers[i] = admissible(p_.multipliers[i], p_.row_lower[i], p_.row_upper[i]);
    p_.matrix.each_column(p_.multipliers,
                          [&](int j, Product<double> pull) { unclipped_[j] = p_.y[j] + pull.sum; });
  }

  // Sets x and `overall`, the error that steers the shift. Returns whether x is good enough.
  __device__ bool evaluate(double tolerance, double& overall) const {
    for (int j = threadIdx.x; j < p_.n; j += blockDim.x)
      p_.x[j] = clip(unclipped_[j], p_.lower[j], p_.upper[j]);
    RowError<double> rows = no_row_error(p_.sizes[kOfY]);
    p_.matrix.each_row(p_.x, [&](int i, Product<double> activity) {
      const double multiplier = p_.multipliers[i], lower = p_.row_lower[i], upper = p_.row_upper[i];
      gradient_[i] = row_target(multiplier, activity.sum, lower, upper) - activity.sum;
      add_row(rows, multiplier, activity.sum, activity.terms, lower, upper, p_.to_given(i),
              p_.to_unit(i), tolerance);
    });
    Tally<double, 5, 0> tally{
        {rows.given_gap, rows.given_terms, rows.unit_gap, rows.unit_terms, rows.excess}};
    tally.share_over_block();
    const double* const v = tally.values;
    overall = relative_error(RowError<double>{v[0], v[1], v[2], v[3], v[4]});
    if (!(overall <= tolerance) || v[4] <= 0) return overall <= tolerance;
    return kkt_error(p_.matrix, p_, p_.x, p_.multipliers, p_.sizes[kOfY], arena_) <= tolerance;
  }

  __device__ void take_step(Damping<double>& damping, double error) const {
    Arena arena = arena_;
    double *const pull = arena.take(p_.n), *const move = arena.take(p_.m),
                  *const direction = arena.next;
    for (int j = threadIdx.x; j < p_.n; j += blockDim.x)
      pull[j] = column_weight(p_.x[j], p_.lower[j], p_.upper[j]);
    for (int i = threadIdx.x; i < p_.m; i += blockDim.x) {
      move[i] = row_diagonal(lean(i), p_.row_lower[i], p_.row_upper[i], damping.shift(error));
      direction[i] = gradient_[i];
    }
    p_.factor.factorize(p_.matrix.entries, pull, move);
    p_.factor.solve(direction);
    double step = 1;
    for (int turn = 0;; ++turn) {
      Tally<double, 2, 2> sums{};
      for (int i = threadIdx.x; i < p_.m; i += blockDim.x) {
        move[i] = row_move(step * direction[i], p_.multipliers[i], lean(i), p_.row_lower[i],
                           p_.row_upper[i]);
        sums.merge(0, move[i] * gradient_[i]);
      }
      p_.matrix.each_column(move, [&](int j, Product<double> product) {
        pull[j] = product.sum;
        sums.merge(1, column_loss(p_.x[j], unclipped_[j] + pull[j], p_.lower[j], p_.upper[j]));
      });
      sums.share_over_block();
      const Trial<double> trial{sums.values[0], sums.values[1]};
      if (turn == 0) damping.review(trial, error);
      if (trial.is_good()) break;
      if (turn == kMostTrials) return;
      step *= trial.shortening();
    }
    for (int i = threadIdx.x; i < p_.m; i += blockDim.x) p_.multipliers[i] += move[i];
    for (int j = threadIdx.x; j < p_.n; j += blockDim.x) unclipped_[j] += pull[j];
  }

 private:
  __device__ double lean(int i) const { return lean_of(p_.multipliers[i], gradient_[i]); }

  const ReducedPoint& p_;
  Arena arena_;
  double *const unclipped_, *const gradient_;
};

}  // namespace gpuproj
