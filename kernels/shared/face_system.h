// The system of cpu/faces/faces.h, once its rows have unit norm and each block a size of 1.
//
// The move is a projection onto the face's subspace, and both methods work on its dual. Both start
// from zero and stay in the range of the rows, so dependent rows get the forces of least norm. An
// answer counts only once its residual is down to rounding.
#pragma once

#include "shared/algebra.h"
#include "shared/side.h"

namespace gpuproj {

constexpr double kFaceShift = 1e-10;  // refinement removes its bias
constexpr int kMostRefinements = 30;
constexpr double kFaceResidual = 2e-14;  // over a row's terms

// An inequality is held only if its multiplier is not zero. The caller frees a row that has spent
// its penalty.
GPUPROJ_INLINE Side row_side(double multiplier, double lower, double upper) {
  return static_cast<Side>(multiplier < 0 ? -1LL : (multiplier > 0) | (lower == upper) ? 1LL : 0LL);
}

// A variable on a bound is held: in float32, also one that was rounded inward from it.
GPUPROJ_INLINE Side column_side(double x, double lower, double upper, double rounding) {
  const double doubt = rounding * (magnitude(x) + 1.2e-38);
  return static_cast<Side>(x - lower <= doubt ? 1LL : upper - x <= doubt ? -1LL : 0LL);
}

GPUPROJ_INLINE double side_rounding(bool is_single) { return is_single ? 1.2e-7 : 1e-14; }

// How far refinement has come. `floor` is what a row's residual may have beyond its own rounding.
template <class Real>
struct Refinement {
  // Whether some point that is not there yet still gains.
  GPUPROJ_MEMBER bool goes_on(const Real& new_excess) {
    const auto gains = new_excess < Real(0.5) * excess;
    excess = new_excess;
    return any(gains & !is_done()) && rounds++ < kMostRefinements;
  }

  GPUPROJ_MEMBER auto is_done() const { return excess <= Real(floor); }

  double floor;
  Real excess{infinity()};
  int rounds = 0;
};

// Infinite for a NaN.
template <class Real>
GPUPROJ_INLINE Real excess_of(const Real& residual, const Real& terms) {
  return smaller(magnitude(residual) - Real(kFaceResidual) * terms, Real(infinity()));
}

// The caller sets `free`, `active` and `targets`, and `move` to the force or the bound's move. Its
// memory has 3 n + 4 m + nodes entries.
template <class Real, class Algebra>
class FaceSystem {
 public:
  GPUPROJ_MEMBER FaceSystem(const Algebra& algebra, double floor, Pieces<Real> memory)
      : free(memory.take(algebra.n)),
        move(memory.take(algebra.n)),
        active(memory.take(algebra.m)),
        targets(memory.take(algebra.m)),
        multipliers(memory.take(algebra.m)),
        algebra_(algebra),
        floor_(floor),
        pull_(memory.take(algebra.n)),
        residual_(memory.take(algebra.m)),
        direction_(memory.next) {}

  template <class Factor>
  GPUPROJ_MEMBER void factorize(Factor& factor, double shift) const {
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      residual_[i] = choose(active[i] > Real(0), Real(shift), Real(kOut));
    });
    factor.factorize(free, residual_);
  }

  // Returns the residual's excess. The factor's `each_pull` is of the values just solved for.
  template <class Factor>
  GPUPROJ_MEMBER Real refine(Factor& factor) const {
    Refinement<Real> progress{floor_};
    clear(multipliers);
    while (progress.goes_on(find_residual(direction_))) {
      factor.solve(direction_);
      algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
        multipliers[i] += direction_[i] = active[i] * direction_[i];
      });
      factor.each_pull(direction_,
                       [&](int j, const Real& pull) GPUPROJ_LAMBDA { move[j] += free[j] * pull; });
    }
    return progress.excess;
  }

  // Conjugate gradients. Returns which points they have solved.
  GPUPROJ_MEMBER auto iterate(int most_steps) const {
    const Real zero(0);
    Real error = find_residual(residual_), energy(0), last_energy(infinity());
    clear(multipliers);
    clear(direction_);
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA { energy += residual_[i] * residual_[i]; });
    algebra_.add_up(energy);
    for (int step = 0; step < most_steps; ++step) {
      const auto is_live = error > Real(0.5 * floor_);
      if (!any(is_live)) break;
      const Real share = choose(is_live, energy / last_energy, zero);
      algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
        direction_[i] = residual_[i] + share * direction_[i];
      });
      Real curvature(1e-300);
      algebra_.each_column(direction_, [&](int j, const Product<Real>& product) GPUPROJ_LAMBDA {
        const Real pull = pull_[j] = free[j] * product.sum;
        curvature += pull * pull;
      });
      algebra_.add_up(curvature);
      const Real length = choose(is_live, energy / curvature, zero);
      algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { move[j] += length * pull_[j]; });
      last_energy = energy;
      energy = error = zero;
      algebra_.each_row(pull_, [&](int i, const Product<Real>& response) GPUPROJ_LAMBDA {
        multipliers[i] += length * direction_[i];
        const Real residual = residual_[i] = residual_[i] - length * active[i] * response.sum;
        energy += residual * residual;
        error = larger(error, magnitude(residual));
      });
      algebra_.add_up(energy);
      algebra_.take_largest(error);
    }
    // Targets that conflict send the multipliers off, and their rounding spoils the move unseen.
    Real force(0);
    algebra_.each(algebra_.m,
                  [&](int i) GPUPROJ_LAMBDA { force = larger(force, magnitude(multipliers[i])); });
    algebra_.take_largest(force);
    return (find_residual(residual_) <= Real(floor_)) & (force < Real(1e6));
  }

  // Moves of dependent rows' bounds may conflict. This leaves the nearest that do not.
  template <class Factor>
  GPUPROJ_MEMBER void reconcile_targets(Factor& factor, double shift) const {
    for (int turn = 0; turn < 2; ++turn) {
      find_residual(direction_);
      remove_null_part(factor, shift, targets);
    }
  }

  // A tiny shift turns rounding into forces that cancel.
  template <class Factor>
  GPUPROJ_MEMBER void shorten_multipliers(Factor& factor, double shift) const {
    for (int turn = 0; turn < 2; ++turn) {
      algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA { direction_[i] = multipliers[i]; });
      remove_null_part(factor, shift, multipliers);
    }
  }

  Real *const free, *const move, *const active, *const targets, *const multipliers;

 private:
  GPUPROJ_MEMBER void clear(Real* by_row) const {
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA { by_row[i] = Real(0); });
  }

  // Returns its largest excess.
  GPUPROJ_MEMBER Real find_residual(Real* residual) const {
    Real largest(0);
    algebra_.each_row(move, [&](int i, const Product<Real>& activity) GPUPROJ_LAMBDA {
      residual[i] = active[i] * (targets[i] - activity.sum);
      largest = larger(largest, excess_of(residual[i], activity.terms));
    });
    algebra_.take_largest(largest);
    return largest;
  }

  // Takes from `by_row` the part of `direction_` that pulls on no free variable. A solve times the
  // shift keeps that part and shrinks the rest. Where something else survives too, nothing is
  // taken.
  template <class Factor>
  GPUPROJ_MEMBER void remove_null_part(Factor& factor, double shift, Real* by_row) const {
    Real size(0), pull(0);
    for (int turn = 0; turn < 4; ++turn) {
      factor.solve(direction_);
      size = Real(0);
      algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
        size = larger(size, magnitude(direction_[i] = Real(shift) * active[i] * direction_[i]));
      });
    }
    algebra_.each_column(direction_, [&](int j, const Product<Real>& product) GPUPROJ_LAMBDA {
      pull = larger(pull, free[j] * magnitude(product.sum));
    });
    algebra_.take_largest(size, pull);
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      by_row[i] -= choose(pull <= Real(1e-13) * size, direction_[i], Real(0));
    });
  }

  const Algebra& algebra_;
  const double floor_;
  Real *const pull_, *const residual_, *const direction_;
};

}  // namespace gpuproj
