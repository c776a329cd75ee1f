// The exact answer of a program on one face: the end of the interior method, and every derivative.
//
// One factor has a small shift on both sides, which refinement takes out again. So a singular face
// keeps what it does not determine from the start that it was given.
#pragma once

#include "shared/program/error.h"

namespace gpuproj {

struct FaceShifts {
  double of_variables, of_rows;
};

// A side is 1 where the lower bound holds, -1 for the upper one, and else 0. The multiplier of a
// row that is not held stays as it is: zero, or a penalty that is spent.
template <class Real, class Algebra, class System, class Program>
class ExactFace {
 public:
  GPUPROJ_MEMBER static long long entries(int m, int n) { return 5LL * n + 4LL * m; }

  GPUPROJ_MEMBER ExactFace(const Algebra& algebra, const System& system, const Program& program,
                           Pieces<Real> memory)
      : answer{memory.take(algebra.n), memory.take(algebra.m), memory.take(algebra.m)},
        sides(memory.take(algebra.n + algebra.m)),
        algebra_(algebra),
        system_(system),
        program_(program),
        freedom_(memory.take(algebra.n)),
        forces_(memory.take(algebra.n)),
        moves_(memory.take(algebra.n)),
        gaps_(memory.next) {}

  // From the answer that is there, on those sides.
  GPUPROJ_MEMBER void solve(const FaceShifts& shifts, const Real& is_live) const {
    const Real zero(0);
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const Real stiffness = Real(1 + 1e-13) * program_.weights[j] + Real(shifts.of_variables);
      freedom_[j] = choose(sides[j] == zero, Real(1) / stiffness, zero);
      answer.x[j] = at_side(sides[j], program_.lower[j], program_.upper[j], answer.x[j]);
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      gaps_[i] = choose(row_side(i) == zero, Real(kOut), Real(shifts.of_rows));
      answer.low_parts[i] = zero;
    });
    system_.factorize(freedom_, gaps_);
    Real last(infinity());
    for (int round = 0;; ++round) {
      const Real excess = find_residuals();
      const auto gains =
          (is_live > zero) & (excess > Real(kNegligible)) & (excess < Real(0.5) * last);
      if (round == kMostRefinements || !any(gains)) return;
      // The first step may trade one kind of residual for the other.
      if (round) last = choose(gains, excess, zero);
      find_step();
      take_step(gains);
    }
  }

  // Holds what has left its bounds, and frees what pulls the wrong way. Returns how many did.
  GPUPROJ_MEMBER Real correct_sides() const {
    const Real zero(0), one(1);
    Real changes(0);
    const auto change = [&](Real& side, const Real& next) GPUPROJ_LAMBDA {
      changes += choose(side == next, zero, one), side = next;
    };
    const auto side_at = [&](const Real& value, const Real& lower,
                             const Real& upper) GPUPROJ_LAMBDA {
      return choose(value < lower, one, choose(value > upper, zero - one, zero));
    };
    algebra_.each_row(answer.x, [&](int i, const Product<Real>& activity) GPUPROJ_LAMBDA {
      const Real lower = program_.row_lower[i], upper = program_.row_upper[i], side = row_side(i);
      const Real found = without_noise(answer.multipliers[i]);
      const auto turns = (side * found < zero) & (lower < upper);
      const Real multiplier = choose(turns, zero, within_penalty(program_, i, found));
      // A spent row is held again where it has come back across its bound.
      const Real spent = choose(found > zero, choose(activity.sum > lower, one, zero),
                                choose(activity.sum < upper, zero - one, zero));
      Real entering = choose(found == zero, side_at(activity.sum, lower, upper), spent);
      if (program_.is_soft()) entering = choose(program_.penalty[i] > zero, entering, zero);
      change(sides[algebra_.n + i],
             choose(side == zero, entering, choose(multiplier == found, side, zero)));
      answer.low_parts[i] = choose(multiplier == answer.multipliers[i], answer.low_parts[i], zero);
      answer.multipliers[i] = multiplier;
    });
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const Real lower = program_.lower[j], upper = program_.upper[j], x = answer.x[j];
      const auto turns = (sides[j] * forces_[j] > zero) & (lower < upper);
      change(sides[j],
             choose(sides[j] == zero, side_at(x, lower, upper), choose(turns, zero, sides[j])));
      answer.x[j] = clip(without_noise(x), lower, upper);
    });
    return algebra_.add_up(changes), changes;
  }

  // After a solve: how far the variables with no weight could move toward their y, at no cost.
  GPUPROJ_MEMBER Real find_tie(const FaceShifts& shifts) const {
    const Real zero(0);
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const Real pull = Real(shifts.of_variables) * (program_.y[j] - answer.x[j]);
      forces_[j] = choose(program_.weights[j] == zero, pull, zero);
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA { gaps_[i] = zero; });
    find_step();
    Real move(0), size(kTiny);
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      move = larger(move, magnitude(moves_[j])), size = larger(size, magnitude(answer.x[j]));
    });
    return algebra_.take_largest(move, size), move / size;
  }

  const ProgramAnswer<Real> answer;
  Real* const sides;  // the variables', and then the rows'

 private:
  static constexpr int kMostRefinements = 12;
  static constexpr double kNegligible = 1e-18;  // in the units of scaling.h

  GPUPROJ_MEMBER Real row_side(int i) const { return sides[algebra_.n + i]; }

  GPUPROJ_MEMBER static Real at_side(const Real& side, const Real& lower, const Real& upper,
                                     const Real& otherwise) {
    return choose(side > Real(0), lower, choose(side < Real(0), upper, otherwise));
  }

  GPUPROJ_MEMBER static Real without_noise(const Real& value) {
    return choose(magnitude(value) < Real(kNegligible), Real(0), value);
  }

  // Returns the largest, beyond its rounding.
  GPUPROJ_MEMBER Real find_residuals() const {
    const Real zero(0), rounding(2e-15);
    Real excess(0);
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const Force<Real> force = force_on(algebra_, program_, answer, j);
      const Real terms =
          choose(program_.weights[j] > zero, force.of_x, force.of_cost + force.of_rows);
      const Real own = magnitude(forces_[j] = zero - force.sum) - rounding * terms - force.doubt;
      excess = larger(excess, choose(sides[j] == zero, own, zero));
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      Product<Real> activity{zero, zero};
      algebra_.each_entry(i, [&](int j, const Real& a) GPUPROJ_LAMBDA {
        activity.sum += a * answer.x[j], activity.terms += magnitude(a * answer.x[j]);
      });
      gaps_[i] = at_side(row_side(i), program_.row_lower[i], program_.row_upper[i], activity.sum) -
                 activity.sum;
      excess = larger(excess, magnitude(gaps_[i]) - rounding * activity.terms);
    });
    return algebra_.take_largest(excess), excess;
  }

  // From the forces and the gaps to the moves, with the multipliers' changes in place of the gaps.
  GPUPROJ_MEMBER void find_step() const {
    const Real zero(0);
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      moves_[j] = system_.is_kept(j) ? zero : freedom_[j] * forces_[j];
    });
    algebra_.each_row(moves_, [&](int i, const Product<Real>& activity) GPUPROJ_LAMBDA {
      gaps_[i] = choose(row_side(i) == zero, zero, gaps_[i] - activity.sum);
    });
    system_.solve(
        gaps_, [&](int j) GPUPROJ_LAMBDA { return choose(freedom_[j] > zero, forces_[j], zero); },
        [&](int j, const Real& move)
            GPUPROJ_LAMBDA { moves_[j] = choose(freedom_[j] > zero, move, zero); });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      gaps_[i] = choose(row_side(i) == zero, zero, gaps_[i]);
    });
    algebra_.each_column(gaps_, [&](int j, const Product<Real>& pull) GPUPROJ_LAMBDA {
      if (!system_.is_kept(j)) moves_[j] += freedom_[j] * pull.sum;
    });
  }

  template <class Mask>
  GPUPROJ_MEMBER void take_step(const Mask& moves) const {
    const Real zero(0);
    algebra_.each(algebra_.n,
                  [&](int j) GPUPROJ_LAMBDA { answer.x[j] += choose(moves, moves_[j], zero); });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      const Wide<Real> first = exact_sum(answer.multipliers[i], choose(moves, gaps_[i], zero));
      const Wide<Real> sum = exact_sum(first.high, first.low + answer.low_parts[i]);
      answer.multipliers[i] = sum.high, answer.low_parts[i] = sum.low;
    });
  }

  const Algebra& algebra_;
  const System& system_;
  const Program& program_;
  Real *const freedom_, *const forces_, *const moves_, *const gaps_;
};

}  // namespace gpuproj
