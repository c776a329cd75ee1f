// One point's program in units of its own, in which a typical entry of A, of x and of the forces is
// about 1. All factors are powers of two, so no digit changes.
//
// `Given` is the caller's `Program`, whose Algebra does the passes.
#pragma once

#include "shared/program/error.h"

namespace gpuproj {

// A weight below this share of `tol`, beside the other weights and the cost, counts as zero.
constexpr double kSlightWeight = 0.1;
constexpr double kLeastTie = 1e-6;  // the share of x by which equal answers must differ, to count
// A multiplier that only says that its row holds, for the derivatives.
constexpr double kFaintMultiplier = 1e-300;

// The geometric mean of some magnitudes, which a few masks or zeros do not drag far.
struct Typical {
  GPUPROJ_MEMBER void add(double value) {
    const bool counts = magnitude(value) > 1e-290 && magnitude(value) < infinity();
    logs += counts ? rough_log(magnitude(value)) : 0, count += counts;
  }

  // A power of two.
  GPUPROJ_MEMBER double or_else(double otherwise) const {
    if (count == 0) return otherwise;
    return rough_power(static_cast<int>(clip(logs / count, -900.0, 900.0) + 1000.5) - 1000);
  }

  double logs = 0, count = 0;
};

GPUPROJ_INLINE double power_near(double value) {
  Typical one;
  return one.add(value), one.or_else(1);
}

struct ScaledProgram {
  GPUPROJ_MEMBER static long long entries(int m, int n) { return 5LL * n + 3LL * m; }

  double *y, *weights, *cost, *lower, *upper, *row_lower, *row_upper, *penalty;
};

// On a singular face a derivative may not exist. This gives it the large one of a slight weight.
template <class Algebra>
GPUPROJ_INLINE void add_ridge(const Algebra& algebra, const ScaledProgram& own) {
  algebra.each(algebra.n,
               [&](int j) GPUPROJ_LAMBDA { own.weights[j] += 1e-7 * (own.weights[j] + 0.1); });
}

template <class Algebra, class Given>
class ProgramUnits {
 public:
  // The scales are those of the matrix.
  GPUPROJ_MEMBER ProgramUnits(const Algebra& algebra, const Given& given, const double* row_scales,
                              const double* column_scales)
      : algebra_(algebra), given_(given), rows_(row_scales), columns_(column_scales) {}

  // If it `tames`, masks count for nothing here, and are cut down in `scale_into`. That changes no
  // answer in which they hold. Returns whether there are any.
  GPUPROJ_MEMBER bool choose_units(bool tames) {
    Typical lengths, reaches, forces, weights;
    const auto push_on = [&](int j) GPUPROJ_LAMBDA {
      const double y = given_.y[j] - clip<double>(0.0, given_.lower[j], given_.upper[j]);
      return given_.weights[j] * y - given_.cost[j];
    };
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      lengths.add(rows_[i] * given_.row_lower[i]), lengths.add(rows_[i] * given_.row_upper[i]);
    });
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const double scale = columns_[j], lower = given_.lower[j], upper = given_.upper[j];
      const double weight = given_.weights[j], y = given_.y[j];
      lengths.add(lower / scale), lengths.add(upper / scale);
      if (weight > 0) lengths.add(clip(y, lower, upper) / scale);
      reaches.add((weight > 0 ? push_on(j) / weight : clip(y, lower, upper)) / scale);
      weights.add(weight * scale * scale);
    });
    algebra_.add_up(lengths.logs, lengths.count, reaches.logs, reaches.count);
    length = lengths.or_else(reaches.or_else(1));
    mask_depth_ = tames ? kMaskDepth * length : infinity();
    double masks = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      if (is_masked(j))
        ++masks;
      else
        forces.add(push_on(j) * columns_[j]);
    });
    algebra_.add_up(forces.logs, forces.count, weights.logs, weights.count, masks);
    force = forces.or_else(power_near(weights.or_else(1) * length));
    return masks > 0;
  }

  // With `tol` above zero, slight weights become zeros.
  GPUPROJ_MEMBER void scale_into(const ScaledProgram& own, double tol) const {
    Typical costs;
    double heaviest = 0, heaviest_given = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const double unit = columns_[j] * length, per_force = columns_[j] / force;
      own.y[j] = given_.y[j] / unit;
      own.lower[j] = given_.lower[j] / unit, own.upper[j] = given_.upper[j] / unit;
      own.weights[j] = given_.weights[j] * per_force * unit;
      if (is_masked(j)) {
        const double reach = kTamedForce / smaller(own.weights[j], 1.0);
        own.y[j] = clip(own.y[j], own.lower[j] - reach, own.upper[j] + reach);
      }
      costs.add(own.cost[j] = given_.cost[j] * per_force);
      heaviest = larger(heaviest, own.weights[j]);
      heaviest_given = larger<double>(heaviest_given, given_.weights[j]);
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      own.row_lower[i] = given_.row_lower[i] * (rows_[i] / length);
      own.row_upper[i] = given_.row_upper[i] * (rows_[i] / length);
      if (given_.is_soft()) own.penalty[i] = given_.penalty[i] / (rows_[i] * force);
    });
    algebra_.add_up(costs.logs, costs.count);
    algebra_.take_largest(heaviest, heaviest_given);
    const double share = kSlightWeight * tol;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const double reach = 1 + magnitude(own.y[j]), weight = own.weights[j] * reach;
      const bool beside_weights =
          weight < share * heaviest && given_.weights[j] < share * heaviest_given;
      if (beside_weights || weight < 0.01 * share * costs.or_else(0)) own.weights[j] = 0;
    });
  }

  // What Q's couplings are multiplied by, beside the columns' scales.
  GPUPROJ_MEMBER double coupling_scale() const { return length / force; }

  // In place.
  GPUPROJ_MEMBER void restore(const ProgramAnswer<double>& answer) const {
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      answer.x[j] =
          clip<double>(answer.x[j] * (columns_[j] * length), given_.lower[j], given_.upper[j]);
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      if (magnitude(answer.multipliers[i]) == kFaintMultiplier) return;
      answer.multipliers[i] *= rows_[i] * force, answer.low_parts[i] *= rows_[i] * force;
    });
  }

  // Makes a solved program the one that chooses among its answers: the variables with no weight go
  // nearest to their y, and all that has a weight or a force stays.
  GPUPROJ_MEMBER void pose_tie(const ScaledProgram& own,
                               const ProgramAnswer<double>& answer) const {
    Typical weights;
    double heaviest = 0;
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      if (own.weights[j] == 0) heaviest = larger<double>(heaviest, given_.weights[j]);
    });
    algebra_.take_largest(heaviest);
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      const double x = answer.x[j];
      double push = own.cost[j];
      algebra_.each_entry_of_column(j, [&](int i, double a) GPUPROJ_LAMBDA {
        push -= a * rows_[i] * columns_[j] * answer.multipliers[i];
      });
      const bool is_pushed =
          (x == own.lower[j] || x == own.upper[j]) && magnitude(push) > kRealForce;
      if (own.weights[j] > 0 || is_pushed) own.lower[j] = own.upper[j] = own.y[j] = x;
      const double share = heaviest > 0 ? larger(given_.weights[j] / heaviest, 1e-6) : 1;
      own.weights[j] = share * columns_[j] * columns_[j], own.cost[j] = 0;
      if (own.lower[j] < own.upper[j]) weights.add(own.weights[j]);
    });
    algebra_.add_up(weights.logs, weights.count);
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { own.weights[j] /= weights.or_else(1); });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      const double multiplier = answer.multipliers[i], none = infinity();
      const double penalty = given_.is_soft() ? own.penalty[i] : none;
      const bool is_spent = magnitude(multiplier) >= penalty;
      if (given_.is_soft()) own.penalty[i] = none;
      if (multiplier > kRealForce) own.row_upper[i] = own.row_lower[i];
      if (multiplier < -kRealForce) own.row_lower[i] = own.row_upper[i];
      if (is_spent && multiplier >= 0) own.row_lower[i] = -none;
      if (is_spent && multiplier <= 0) own.row_upper[i] = none;
    });
  }

  // The first answer takes the x of the tie's, and a faint mark on the rows that only that holds.
  GPUPROJ_MEMBER void adopt_tie(const ProgramAnswer<double>& answer,
                                const ProgramAnswer<double>& tie) const {
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA { answer.x[j] = tie.x[j]; });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      const double found = tie.multipliers[i];
      const bool is_equality = given_.row_lower[i] == given_.row_upper[i];
      if (is_equality || magnitude(answer.multipliers[i]) > kRealForce) return;
      answer.multipliers[i] = found == 0 ? 0 : found > 0 ? kFaintMultiplier : -kFaintMultiplier;
      answer.low_parts[i] = 0;
    });
  }

  double length = 1, force = 1;

 private:
  static constexpr double kRealForce = 1e-11;  // below it, a force may be rounding
  static constexpr double kMaskDepth = 1e8, kTamedForce = 1e5;

  GPUPROJ_MEMBER bool is_masked(int j) const {
    const double y = given_.y[j], depth = larger<double>(given_.lower[j] - y, y - given_.upper[j]);
    return given_.weights[j] > 0 && depth > mask_depth_ * columns_[j];
  }

  double mask_depth_ = infinity();
  const Algebra& algebra_;
  const Given& given_;
  const double *const rows_, *const columns_;
};

}  // namespace gpuproj
