// The KKT error of a convex program, from nothing but its data, x and the multipliers:
//
//     minimize (x - y)' Q (x - y) / 2 + cost' x + the penalties, over the polyhedron.
//
// Q may be singular, so it measures forces where shared/certificate.h measures moves. They are
// summed in twice the digits, and so are the multipliers given. Large ones therefore excuse
// nothing. See docs/accuracy.md.
//
// A `Program` is the `Point` of shared/algebra.h, with cost[j], Q's diagonal as weights[j], and
//   each_coupling(j, visit)   visit(k, Q_jk), for the k other than j
// Its `Algebra` also has each_entry_of_column(j, visit), and blocks that follow Q too.
#pragma once

#include "shared/certificate.h"
#include "shared/wide.h"

namespace gpuproj {

template <class Real>
struct ProgramAnswer {
  Real *x, *multipliers, *low_parts;  // the last is what rounding has left out of the multipliers
};

// The gradient of the Lagrangian, with the magnitudes of its terms.
template <class Real>
struct Force {
  Real sum;
  Real of_x, of_cost, of_y, of_rows;
  Real doubt;  // the rounding in a distant y's coupling
};

template <class Real, class Algebra, class Program>
GPUPROJ_INLINE Force<Real> force_on(const Algebra& algebra, const Program& program,
                                    const ProgramAnswer<Real>& answer, int j) {
  const Real zero(0), weight = program.weights[j], cost = program.cost[j], y = program.y[j];
  Force<Real> force{
      zero, magnitude(weight * answer.x[j]), magnitude(cost), magnitude(weight * y), zero, zero};
  Real rest = weight * answer.x[j];
  program.each_coupling(j, [&](int k, const Real& entry) GPUPROJ_LAMBDA {
    rest += entry * (answer.x[k] - program.y[k]);
    force.of_x += magnitude(entry * answer.x[k]);
    force.doubt += magnitude(entry * program.y[k]);
  });
  Real sum = cost;
  const auto subtract = [&](const Real& a, const Real& b) GPUPROJ_LAMBDA {
    const Wide<Real> product = exact_product(a, b), next = exact_sum(sum, zero - product.high);
    sum = next.high, rest += next.low - product.low;
  };
  subtract(weight, y);
  algebra.each_entry_of_column(j, [&](int i, const Real& a) GPUPROJ_LAMBDA {
    subtract(a, answer.multipliers[i]);
    rest -= a * answer.low_parts[i];
    force.of_rows += magnitude(a * answer.multipliers[i]);
  });
  force.sum = sum + rest, force.of_y += force.doubt;
  force.doubt = Real(kRoundoff) * force.doubt + Real(kRoundoff * kRoundoff) * force.of_rows;
  return force;
}

template <class Real, class Algebra, class Program>
class ProgramCertificate {
 public:
  GPUPROJ_MEMBER static long long entries(int m, int n, int blocks) {
    return 3LL * n + m + 6LL * blocks;
  }

  GPUPROJ_MEMBER ProgramCertificate(const Algebra& algebra, const Program& program,
                                    const ProgramAnswer<Real>& answer, Pieces<Real> memory)
      : algebra_(algebra),
        program_(program),
        answer_(answer),
        misses_(memory.take(algebra.n)),
        terms_(memory.take(algebra.n)),
        sizes_(memory.take(algebra.n)),
        workspace_(memory.take(algebra.m)),
        blocks_(reinterpret_cast<Block*>(memory.next)) {}

  GPUPROJ_MEMBER Real error() const {
    Real faults = measure(), error(0);
    judge_columns(error);
    judge_rows(error, faults);
    algebra_.take_largest(error);
    algebra_.add_up(faults);
    return choose(faults == Real(0), error, Real(infinity()));
  }

 private:
  // Of a block's largest force or x, which any of its variables may have by rounding.
  static constexpr double kNoise = 1e-4;
  // Below this share of the block's forces, a variable's curvature does not place it.
  static constexpr double kFlat = 1e-9;

  struct Block {
    // An x that is zero to rounding takes a small share of the data's size instead.
    GPUPROJ_MEMBER Real length() const {
      const Real of_bounds =
          choose(least_length < Real(infinity()), Real(1e-6) * least_length, Real(0));
      const Real of_y = smaller(Real(1e-3) * largest_y, least_length);
      return larger(largest_x, choose(largest_x <= Real(1e-12) * largest_y, of_y, of_bounds));
    }

    Real largest_x, largest_y, least_length;  // y counts where it has a weight, and is clipped
    // The objective's forces on the variables that no bound pushes: all, and without those of y.
    Real largest_force, largest_near_force;
    Real least_force;
  };

  GPUPROJ_MEMBER Real measure() const {
    const Real zero(0), none(infinity());
    Real faults(0);
    algebra_.each(algebra_.blocks,
                  [&](int k) GPUPROJ_LAMBDA { blocks_[k] = {zero, zero, none, zero, zero, none}; });
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const Real x = answer_.x[j], lower = program_.lower[j], upper = program_.upper[j];
      const Force<Real> force = force_on(algebra_, program_, answer_, j);
      const Real push = larger(choose(x > lower, force.sum + force.doubt, zero),
                               choose(x < upper, force.doubt - force.sum, zero));
      const Real near = force.of_x + force.of_cost, own = near + force.of_y;
      misses_[j] = larger(push, zero), terms_[j] = own + force.of_rows, sizes_[j] = force.of_x;
      faults += choose((x >= lower) & (x <= upper), zero * force.sum + zero * own, Real(1));
      Block& block = blocks_[algebra_.column_block(j)];
      const auto is_balanced = (magnitude(force.sum) <= Real(1e-6) * own) & (lower < upper);
      algebra_.raise_to(block.largest_x, magnitude(x));
      algebra_.raise_to(block.largest_y,
                        choose(program_.weights[j] > zero,
                               magnitude(clip(Real(program_.y[j]), lower, upper)), zero));
      algebra_.lower_to(block.least_length, least_nonzero(lower, upper));
      algebra_.raise_to(block.largest_force, choose(is_balanced, own, zero));
      algebra_.raise_to(block.largest_near_force, choose(is_balanced, near, zero));
      algebra_.lower_to(block.least_force, choose(own > zero, own, none));
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      const Real width = least_nonzero(Real(program_.row_lower[i]), Real(program_.row_upper[i]));
      Block& block = blocks_[algebra_.row_block(i)];
      algebra_.lower_to(block.least_length, program_.to_unit(i) * width);
      if (!program_.is_soft()) return;
      const Real price = program_.penalty[i] / program_.to_unit(i);
      const Real spent =
          choose(magnitude(answer_.multipliers[i]) >= program_.penalty[i], price, zero);
      algebra_.raise_to(block.largest_force, spent);
      algebra_.lower_to(block.least_force, choose(price > zero, price, none));
    });
    return faults;
  }

  // Leaves in `sizes_` what each variable counts as in the size of a row.
  GPUPROJ_MEMBER void judge_columns(Real& error) const {
    const Real zero(0);
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const Block& block = blocks_[algebra_.column_block(j)];
      const Real x = answer_.x[j], weight = program_.weights[j], length = block.length();
      const Real least = choose(block.least_force < Real(infinity()), block.least_force, zero);
      const Real scale = larger(block.largest_force, least);
      const Real flat = smaller(terms_[j], scale) + Real(kNoise) * scale;
      // A weight that is as good as zero may have been taken for that.
      const Real slight = smaller(Real(2 / kFlat) * weight * magnitude(x - program_.y[j]),
                                  block.largest_near_force);
      const auto is_curved = weight * length > Real(kFlat) * block.largest_near_force;
      const Real size =
          choose(is_curved, smaller(flat, sizes_[j] + weight * length), flat + slight);
      raise_by_share(error, misses_[j] - Real(1e-290), size);
      const auto is_free = (x > program_.lower[j]) & (x < program_.upper[j]);
      sizes_[j] = magnitude(x) + choose(is_free, Real(kNoise) * length, zero);
    });
  }

  GPUPROJ_MEMBER void judge_rows(Real& error, Real& faults) const {
    const auto judge = [&](int i, const Product<Real>& activity, const Real& size) GPUPROJ_LAMBDA {
      const Real multiplier = answer_.multipliers[i];
      const Range<Real> row = row_range(program_, i, multiplier, activity.sum);
      const Real gap = row_target(multiplier, activity.sum, row.lower, row.upper) - activity.sum;
      raise_by_share(error, magnitude(gap), size);
      const auto is_rounding =
          magnitude(answer_.low_parts[i]) <= Real(3e-16) * magnitude(multiplier);
      faults += choose(is_rounding, Real(0) * gap, Real(1)) +
                magnitude(multiplier - within_penalty(program_, i, multiplier));
    };
    algebra_.each_row(answer_.x, sizes_, workspace_, judge);
  }

  const Algebra& algebra_;
  const Program& program_;
  const ProgramAnswer<Real> answer_;
  Real *const misses_, *const terms_, *const sizes_, *const workspace_;
  Block* const blocks_;
};

}  // namespace gpuproj
