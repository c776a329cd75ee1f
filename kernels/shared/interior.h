// Mehrotra's predictor-corrector method, as a start for an active set method.
//
// Its number of steps hardly depends on how many constraints change, so it serves points whose
// faces lie far apart. The variables are x and, after it, the activity of each row. With soft rows
// two more vectors follow, the breaches: what each row has above its bounds, and what below. The
// passes are bound by memory, so steps of the slacks and forces are recomputed rather than stored.
//
// `Variables` says how they are stored. Its `Value` is a Real, or for a lone point a pack of
// neighbouring variables, and v counts those.
//   length()                        the Reals in a vector of variables
//   at(vector, v), has_rows(v)      the Value there; whether it may hold activities
//   each(visit)                     visit(v)
//   each_pull(multipliers, visit)   visit(v, how the multipliers act on it)
//   each_side(v, visit)             visit(SidePair&, Wall), for each bound
//   place_prices(), place_walls(values, width)   before a start
//   is_fixed(v), own_stiffness(v)
//   anchor(v)                       see `Variable`
//   total(Value), largest(Value)    as a Real, over all that have been visited
#pragma once

#include "shared/algebra.h"
#include "shared/wide.h"

namespace gpuproj {

// The start rounds off each bound over this many times the largest gap, which counts as at least
// a small share of the size of y.
constexpr double kStartWidth = 3, kLeastWidth = 1e-6;

// The distance to one finite bound, and that bound's multiplier.
template <class Value>
struct SidePair {
  Value slack, force;
};

// `sign` is 1 for a lower bound, and -1 for an upper one.
template <class Value>
struct Wall {
  GPUPROJ_MEMBER Value or_else(const Value& value, double) const { return value; }

  Value sign, bound;
};

// A row with no bounds moves all but freely.
GPUPROJ_INLINE double own_stiffness(bool is_row, bool has_sides) {
  return is_row ? (has_sides ? 0 : 1e-30) : 1;
}

GPUPROJ_INLINE int variable_count(int m, int n, bool is_soft) { return n + (is_soft ? 3 : 1) * m; }

// The price of a breach. At zero no multiplier would lie strictly inside its box.
template <class Real>
GPUPROJ_INLINE Real breach_price(const Real& penalty, const Real& size) {
  return clip(penalty, Real(kLeastWidth) * size, Real(1e12) * size);
}

struct Variable {
  double lower, upper;
  double anchor;  // y, 0 for an activity, a breach's price with its sign, or what it is fixed at
};

template <class Point>
GPUPROJ_INLINE Variable variable_of(const Point& point, int m, int n, int v, double size) {
  if (v >= n + m) {
    const bool is_above = v < n + 2 * m;
    const int i = v - n - (is_above ? m : 2 * m);
    const double bound = is_above ? point.row_upper[i] : point.row_lower[i];
    if (!(point.penalty[i] < infinity() && magnitude(bound) < infinity())) return {0, 0, 0};
    const double price = breach_price<double>(point.penalty[i], size);
    return is_above ? Variable{0, infinity(), -price} : Variable{-infinity(), 0, price};
  }
  const double lower = v < n ? point.lower[v] : point.row_lower[v - n],
               upper = v < n ? point.upper[v] : point.row_upper[v - n];
  return {lower, upper, !(lower < upper) ? lower : v < n ? point.y[v] : 0};
}

template <class Real>
struct InteriorState {
  Real infeasibility, pairs;
  // Of the last step. The doubt is how far the iterate is from telling active from inactive.
  Real doubt, products, length;
};

// Where no point is strictly inside, slacks sink below rounding and a late step can ruin the
// iterate. So a point leaves with the one whose products of slack and force add up to least.
struct Watch {
  // Short steps at a small doubt mean that the shift now limits the accuracy.
  static constexpr double kShortStep = 0.05, kSmallDoubt = 1e-4;
  static constexpr double kRuin = 1e4;  // a rise in the products that only rounding explains
  // On an empty polyhedron the iterates diverge, and the point keeps the start that it had.
  static constexpr double kUsefulDoubt = 1e-2;

  // Returns whether the iterate is the one to keep. `doubt` is a share of the size of y.
  GPUPROJ_MEMBER bool note(double doubt, double products, double step, double tolerance) {
    const bool is_useful = doubt < kUsefulDoubt, is_best = products < least_products;
    if (is_best) least_products = products, has_kept = is_useful;
    is_over = !(doubt > tolerance) || (step < kShortStep && doubt < kSmallDoubt) ||
              (has_kept && products > kRuin * least_products);
    return (is_best && is_useful) || doubt <= tolerance;
  }

  double least_products = 1e308;
  bool has_kept = false, is_over = false;
};

// For a program, the point and the factor are those of shared/program. The memory lasts from step
// to step.
template <class Real, class Algebra, class Factor, class Point, class Variables,
          bool kIsProgram = false>
class Interior {
 public:
  using Value = typename Variables::Value;
  using Pair = SidePair<Value>;

  GPUPROJ_MEMBER static long long entries(long long length, int m, int n, int nodes) {
    return (kIsProgram ? 7 * length + 2 * n + m : 4 * length) + m + 2LL * nodes;
  }

  GPUPROJ_MEMBER Interior(const Algebra& algebra, Factor& factor, const Point& point,
                          Variables& variables, Pieces<Real> memory)
      : algebra_(algebra),
        factor_(factor),
        point_(point),
        variables_(variables),
        freedom_(memory.take(variables.length())),
        predicted_(memory.take(variables.length())),
        corrected_(memory.take(variables.length())),
        centring_(memory.take(variables.length())),
        yielding_(kIsProgram ? memory.take(variables.length()) : freedom_),
        stiffness_(memory.take(kIsProgram * variables.length())),
        anchors_(memory.take(kIsProgram * variables.length())),
        centre_(memory.take(kIsProgram * algebra.n)),
        pushes_(memory.take(kIsProgram * algebra.n)),
        base_(memory.take(kIsProgram * algebra.m)),
        multipliers_(memory.take(algebra.m)),
        predictor_(memory.take(factor.nodes())),
        corrector_(memory.next) {}

  // Those to start from go here.
  GPUPROJ_MEMBER Real* multipliers() const { return multipliers_; }
  // After a step: the multipliers of the rows whose force exceeds their slack, and else zeros.
  GPUPROJ_MEMBER const Real* active_multipliers() const { return centring_ + algebra_.n; }

  // Rounds off the corner of each bound at the multipliers given, over about the largest gap. The
  // pairs come out centred, and a good start keeps what it knows.
  GPUPROJ_MEMBER InteriorState<Real> start(const Real& size) const {
    Real *const unclipped = predicted_, *const x = corrected_;
    algebra_.each_column(multipliers_, [&](int j, const Product<Real>& pull) GPUPROJ_LAMBDA {
      unclipped[j] = origin_of(j) + pull.sum;
      x[j] = clip(unclipped[j], Real(point_.lower[j]), Real(point_.upper[j]));
    });
    Real gap = Real(kIsProgram ? kProgramWidth : kLeastWidth) * size;
    algebra_.each_row(x, [&](int i, const Product<Real>& activity) GPUPROJ_LAMBDA {
      const Real multiplier = multipliers_[i], zero(0);
      const Real held = row_target(multiplier, activity.sum, Real(point_.row_lower[i]),
                                   Real(point_.row_upper[i]));
      const Range<Real> row = row_range(point_, i, multiplier, activity.sum);
      const Real target = row_target(multiplier, activity.sum, row.lower, row.upper);
      unclipped[algebra_.n + i] = held - multiplier;
      gap = larger(gap, magnitude(target - activity.sum));
      if (!point_.is_soft()) return;
      const Real price = breach_price(Real(point_.penalty[i]), size);
      unclipped[above(i)] = larger(target - held, zero) - (price + multiplier);
      unclipped[below(i)] = smaller(target - held, zero) + (price - multiplier);
    });
    algebra_.take_largest(gap);
    const Real width = Real(kStartWidth) * gap;
    variables_.place_prices(), variables_.place_walls(unclipped, width);
    Value pairs(0);
    variables_.each_pull(multipliers_, [&](int v, const Value& pull) GPUPROJ_LAMBDA {
      variables_.each_side(v, [&](Pair& pair, const auto& wall) GPUPROJ_LAMBDA {
        const Pair centred = centred_pair(slack_at(wall, at(unclipped, v)), Value(width * width));
        pair = {wall.or_else(centred.slack, 1), wall.or_else(centred.force, 0)};
        pairs += wall.or_else(Value(1), 0);
      });
      linearize(v, pull);
    });
    return {width, variables_.total(pairs), Real(0), Real(0), Real(0)};
  }

  // A program's variables may have no weight. So each is also drawn to where it stands, by
  // `proximity`. That pull fades as the steps do, and leaves the answer alone.
  GPUPROJ_MEMBER InteriorState<Real> start_program(const Real& proximity) const {
    const Real zero(0);
    variables_.place_prices();
    variables_.each([&](int v) GPUPROJ_LAMBDA {
      at(stiffness_, v) = variables_.own_stiffness(v), at(anchors_, v) = variables_.anchor(v);
      at(centring_, v) = Value(0);
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA { multipliers_[i] = base_[i] = zero; });
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      centre_[j] = clip(zero, Real(point_.lower[j]), Real(point_.upper[j]));
      stiffness_[j] = Real(1 + 1e-13) * point_.weights[j] + proximity;
      pushes_[j] = point_.weights[j] * point_.y[j] - point_.cost[j];
    });
    place_anchors();
    return start(Real(1));
  }

  // After a step of a program: its iterate, and the sides of shared/program/face.h. A bound holds
  // only if the last step has raised its force over its slack by more than the `least_trend`.
  GPUPROJ_MEMBER void show_face(Real* x, Real* multipliers, Real* sides, double least_trend) const {
    const Real zero(0), one(1);
    const auto side_of = [&](int v, const Real& lower, const Real& upper) GPUPROJ_LAMBDA {
      const Real trend = centring_[v];
      const Real side = choose(trend > Real(least_trend), one,
                               choose(trend < Real(-least_trend), zero - one, zero));
      const auto exists = magnitude(choose(side > zero, lower, upper)) < Real(infinity());
      return choose(lower < upper, choose(exists, side, zero), one);
    };
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      x[j] = centre_[j], sides[j] = side_of(j, point_.lower[j], point_.upper[j]);
    });
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      Real& side = sides[algebra_.n + i] =
          side_of(algebra_.n + i, point_.row_lower[i], point_.row_upper[i]);
      multipliers[i] = choose(side == zero, zero, base_[i] + multipliers_[i]);
      if (!point_.is_soft()) return;
      const Real penalty = point_.penalty[i];
      const auto is_breached = [&](int v) GPUPROJ_LAMBDA {
        return (centring_[v] == zero) & (freedom_[v] > zero) & (penalty < Real(infinity()));
      };
      const auto is_up = is_breached(above(i)) & (point_.row_upper[i] < Real(infinity()));
      const auto is_down = is_breached(below(i)) & (point_.row_lower[i] > Real(-infinity()));
      multipliers[i] = choose(is_up, zero - penalty,
                              choose(is_down, penalty, within_penalty(point_, i, multipliers[i])));
      side = choose(is_up | is_down | (penalty == zero), zero, side);
    });
  }

  // `pace` is 1, or 0 for a point that is to stay.
  GPUPROJ_MEMBER void take_step(InteriorState<Real>& state, double shift, const Real& pace) const {
    Real aim, reach;
    for (bool is_first = all(state.products == Real(0));; is_first = false) {
      factorize(shift);
      aim = predict(state.pairs, reach);
      if (!is_first || !any(pace * reach + (Real(1) - pace) < Real(kCrampedStep))) break;
      start_anew(choose(reach < Real(kCrampedStep), pace, Real(0)), state.pairs);
    }
    const Value centre(aim);
    const SidePair<Real> room = correct(centre);
    const auto step_within = [&](const Real& most) GPUPROJ_LAMBDA {
      return pace * smaller(Real(1), Real(kShareOfBoundary) * most);
    };
    move(state, centre, {step_within(room.slack), step_within(room.force)});
  }

 private:
  static constexpr double kShareOfBoundary = 0.999;
  // Beside a huge force, a slack would sink below the rounding of x. A program's stop here instead.
  static constexpr double kLeastSlack = 1e-14;
  static constexpr double kProgramWidth = 0.3;  // the least gap of its start
  // A force so far above its slack holds, whatever its trend.
  static constexpr double kClearRatio = 1e7;
  static constexpr double kCrampedStep = 0.3;  // of the first predictor
  static constexpr double kSettled = 3e-4;     // the weight of doubts that one exact step removes

  GPUPROJ_MEMBER Value& at(Real* vector, int v) const { return variables_.at(vector, v); }

  // Where the objective alone takes a variable, if it has a weight of at least 1.
  GPUPROJ_MEMBER Real origin_of(int j) const {
    if constexpr (kIsProgram)
      return centre_[j] +
             (anchors_[j] - stiffness_[j] * centre_[j]) / larger(stiffness_[j], Real(1));
    return point_.y[j];
  }

  // Large multipliers would drown the late steps' forces in their rounding. Once they have settled,
  // they join the `base_`, whose pull is summed in twice the digits.
  GPUPROJ_MEMBER void shed_multipliers(const InteriorState<Real>& state) const {
    const Real zero(0);
    Real largest(0);
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      largest = larger(largest, magnitude(multipliers_[i]));
    });
    algebra_.take_largest(largest);
    const Real noise = Real(1e-8) * largest;
    const auto sheds = (noise > state.products / state.pairs) & (noise > Real(1e-6));
    if (!any(sheds & (state.products > zero))) return;
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      const Wide<Real> sum = exact_sum(base_[i], choose(sheds, multipliers_[i], zero));
      multipliers_[i] = choose(sheds, sum.low, multipliers_[i]);
      for (int v = algebra_.n + i; v < variable_count(algebra_.m, algebra_.n, point_.is_soft());
           v += algebra_.m)
        anchors_[v] -= sum.high - base_[i];
      base_[i] = sum.high;
    });
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      Wide<Real> push =
          exact_product<Real>(point_.weights[j], point_.y[j]) - Wide<Real>(point_.cost[j], zero);
      algebra_.each_entry_of_column(
          j, [&](int i, const Real& a) GPUPROJ_LAMBDA { push += exact_product(a, base_[i]); });
      pushes_[j] = push.high;
    });
  }

  // The force on each variable at zero, while the others stand at the centre.
  GPUPROJ_MEMBER void place_anchors() const {
    algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
      Real force = pushes_[j] + (stiffness_[j] - point_.weights[j]) * centre_[j];
      point_.each_coupling(j, [&](int k, const Real& entry)
                                  GPUPROJ_LAMBDA { force -= entry * (centre_[k] - point_.y[k]); });
      anchors_[j] = force;
    });
  }

  GPUPROJ_MEMBER int above(int i) const { return algebra_.n + algebra_.m + i; }
  GPUPROJ_MEMBER int below(int i) const { return above(i) + algebra_.m; }

  // The activity with its breaches.
  GPUPROJ_MEMBER Real row_sum(const Real* vector, int i) const {
    const Real own = vector[algebra_.n + i];
    return point_.is_soft() ? own + vector[above(i)] + vector[below(i)] : own;
  }

  template <class AnyWall>
  GPUPROJ_MEMBER static Value slack_at(const AnyWall& wall, const Value& value) {
    return wall.or_else(wall.sign * (value - wall.bound), 1);
  }

  GPUPROJ_MEMBER static Value open_part(const Value& slack) {
    return kIsProgram ? larger(slack - Value(3 * kLeastSlack), Value(1e-30)) : slack;
  }

  // The pair with that product whose slack exceeds its force by `lead`.
  GPUPROJ_MEMBER static Pair centred_pair(const Value& lead, const Value& product) {
    const Value half = Value(0.5) * lead;
    const Value big = magnitude(half) + square_root(half * half + product), small = product / big;
    return {choose(half > Value(0), big, small), choose(half > Value(0), small, big)};
  }

  // Sets how freely v moves, and where the predictor takes it if the multipliers stay.
  GPUPROJ_MEMBER void linearize(int v, const Value& pull) const {
    const Value anchor = variables_.anchor(v);
    Value stiffness = kIsProgram ? at(stiffness_, v) : variables_.own_stiffness(v);
    Value moment = (kIsProgram ? at(anchors_, v) : anchor) + pull;
    variables_.each_side(v, [&](const Pair& pair, const auto& wall) GPUPROJ_LAMBDA {
      const Value ratio = pair.force / pair.slack;
      stiffness += ratio;
      moment += ratio * wall.bound + wall.sign * pair.force;
    });
    const auto is_fixed = variables_.is_fixed(v);
    const Value freedom = at(freedom_, v) = choose(is_fixed, Value(0), Value(1) / stiffness);
    at(predicted_, v) = choose(is_fixed, anchor, moment * freedom);
  }

  GPUPROJ_MEMBER void factorize(double shift) const {
    Real* const diagonal = corrected_;
    algebra_.each(algebra_.m,
                  [&](int i) GPUPROJ_LAMBDA { diagonal[i] = row_sum(freedom_, i) + Real(shift); });
    factor_.factorize(freedom_, diagonal);
    if constexpr (kIsProgram) {
      algebra_.each(variables_.length(), [&](int v) GPUPROJ_LAMBDA {
        yielding_[v] = v < algebra_.n && factor_.is_kept(v) ? Real(0) : freedom_[v];
      });
    }
  }

  // The first start takes slacks and forces to be of one size. Under a stiff metric they are not,
  // and its steps would creep. So the points with `is_cramped` 1 take Mehrotra's own start: the
  // whole predictor, with slacks and forces each raised until they are well inside.
  GPUPROJ_MEMBER void start_anew(const Real& is_cramped, const Real& pairs) const {
    const Value zero(0);
    const auto predicted = [&](int v, const Pair& pair, const auto& wall) GPUPROJ_LAMBDA {
      const Value slack = slack_at(wall, at(predicted_, v));
      return Pair{wall.or_else(slack, 0), pair.force * (Value(1) - slack / pair.slack)};
    };
    Pair depths{zero, zero}, sums{zero, zero};
    Value products(0);
    variables_.each([&](int v) GPUPROJ_LAMBDA {
      variables_.each_side(v, [&](const Pair& pair, const auto& wall) GPUPROJ_LAMBDA {
        const Pair end = predicted(v, pair, wall);
        depths = {larger(depths.slack, zero - end.slack), larger(depths.force, zero - end.force)};
        sums = {sums.slack + end.slack, sums.force + end.force};
        products += end.slack * end.force;
      });
    });
    const Real slack = Real(1.5) * variables_.largest(depths.slack),
               force = Real(1.5) * variables_.largest(depths.force);
    const Real slacks = variables_.total(sums.slack) + pairs * slack,
               forces = variables_.total(sums.force) + pairs * force;
    const Real half = Real(0.5) * (variables_.total(products) + slack * forces + force * slacks -
                                   pairs * slack * force);
    const Pair lift{Value(slack + half / forces), Value(force + half / slacks)};
    const auto moves = (is_cramped > Real(0)) & (half > Real(0));
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      multipliers_[i] += choose(moves, predictor_[i], Real(0));
    });
    variables_.each_pull(multipliers_, [&](int v, const Value& pull) GPUPROJ_LAMBDA {
      variables_.each_side(v, [&](Pair& pair, const auto& wall) GPUPROJ_LAMBDA {
        const Pair end = predicted(v, pair, wall);
        pair = {choose(moves, wall.or_else(end.slack + lift.slack, 1), pair.slack),
                choose(moves, wall.or_else(end.force + lift.force, 0), pair.force)};
      });
      linearize(v, pull);
    });
  }

  // The change in the multipliers that makes `values` meet the rows. It moves the variables that
  // the factor keeps itself. With `is_whole` the values are a place, and otherwise a move.
  GPUPROJ_MEMBER void balance(Real* values, Real* change, bool is_whole) const {
    algebra_.each_row(values, [&](int i, const Product<Real>& activity) GPUPROJ_LAMBDA {
      change[i] = row_sum(values, i) - activity.sum;
    });
    if constexpr (kIsProgram) {
      const auto force = [&](int j) GPUPROJ_LAMBDA {
        Real sum(0);
        point_.each_coupling(j, [&](int k, const Real& entry) GPUPROJ_LAMBDA {
          sum -= entry * (is_whole ? values[k] - centre_[k] : values[k]);
        });
        return sum;
      };
      factor_.solve(change, force,
                    [&](int j, const Real& move) GPUPROJ_LAMBDA { values[j] += move; });
    } else {
      factor_.solve(change);
    }
  }

  // Returns the product of slack and force for the corrector to aim at. `step` is how far the
  // predictor could go.
  GPUPROJ_MEMBER Real predict(const Real& pairs, Real& step) const {
    balance(predicted_, predictor_, true);
    const Value one(1);
    Value steepest(1), products(0), crossings(0);
    variables_.each_pull(predictor_, [&](int v, const Value& pull) GPUPROJ_LAMBDA {
      const Value freedom = at(freedom_, v), goal = at(predicted_, v) + pull * at(yielding_, v);
      Value centring(0), correction(0);
      variables_.each_side(v, [&](const Pair& pair, const auto& wall) GPUPROJ_LAMBDA {
        // The slack changes by the share kept - 1, and the force by -kept.
        const Value inverse = one / pair.slack, kept = slack_at(wall, goal) * inverse;
        const Value crossing = pair.force * kept * (one - kept);
        steepest = larger(steepest, larger(kept, one - kept));
        products += open_part(pair.slack) * pair.force;
        crossings += open_part(pair.slack) * crossing;
        if (kIsProgram) correction += wall.sign * Value(kLeastSlack) * pair.force * inverse;
        centring += wall.sign * inverse;
        correction -= wall.sign * crossing;
      });
      at(predicted_, v) = goal;
      at(centring_, v) = centring * freedom;
      at(corrected_, v) = correction * freedom;
    });
    step = Real(1) / variables_.largest(steepest);
    const Real sum = variables_.total(products);
    const Real left = Real(1) - step + step * step * variables_.total(crossings) / sum;
    const Real share = clip(left, Real(0), Real(1));
    return share * share * share * sum / pairs;
  }

  // The full step's change in a pair, as a share of each member.
  template <class AnyWall>
  GPUPROJ_MEMBER Pair rates(int v, const Pair& pair, const AnyWall& wall,
                            const Value& centre) const {
    const Value one(1), force = wall.or_else(pair.force, 1);
    const Value inverse = one / (pair.slack * force), per_slack = inverse * force;
    const Value predicted = slack_at(wall, at(predicted_, v)) * per_slack;
    const Value corrected = slack_at(wall, at(corrected_, v)) * per_slack;
    const Value aim = kIsProgram ? centre + Value(kLeastSlack) * force : centre;
    return {corrected - one,
            wall.or_else(aim * inverse - predicted * (one - predicted) - corrected, 0)};
  }

  // Returns the steps to the boundary. Each step solves for x afresh, so the two may differ.
  GPUPROJ_MEMBER SidePair<Real> correct(const Value& centre) const {
    variables_.each([&](int v) GPUPROJ_LAMBDA { at(corrected_, v) += centre * at(centring_, v); });
    balance(corrected_, corrector_, false);
    Pair steepest{Value(1e-10), Value(1e-10)};
    variables_.each_pull(corrector_, [&](int v, const Value& pull) GPUPROJ_LAMBDA {
      at(corrected_, v) += at(predicted_, v) + pull * at(yielding_, v);
      variables_.each_side(v, [&](const Pair& pair, const auto& wall) GPUPROJ_LAMBDA {
        const Pair rate = rates(v, pair, wall, centre);
        steepest = {larger(steepest.slack, Value(0) - rate.slack),
                    larger(steepest.force, Value(0) - rate.force)};
      });
    });
    return {Real(1) / variables_.largest(steepest.slack),
            Real(1) / variables_.largest(steepest.force)};
  }

  GPUPROJ_MEMBER void move(InteriorState<Real>& state, const Value& centre,
                           const SidePair<Real>& lengths) const {
    state.length = smaller(lengths.slack, lengths.force);
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      multipliers_[i] += lengths.force * (predictor_[i] + corrector_[i]);
    });
    state.infeasibility = state.infeasibility * (Real(1) - state.length);
    if constexpr (kIsProgram) {
      shed_multipliers(state);
      algebra_.each(algebra_.n, [&](int j) GPUPROJ_LAMBDA {
        centre_[j] += lengths.slack * (corrected_[j] - centre_[j]);
      });
      place_anchors();
    }
    const Pair step{Value(lengths.slack), Value(lengths.force)};
    const Value zero(0);
    Value doubt(Real(kSettled) * state.infeasibility), products(0);
    variables_.each_pull(multipliers_, [&](int v, const Value& pull) GPUPROJ_LAMBDA {
      Value side(0), lean(1);
      variables_.each_side(v, [&](Pair& pair, const auto& wall) GPUPROJ_LAMBDA {
        const Pair rate = rates(v, pair, wall, centre);
        const Value slack = pair.slack + step.slack * rate.slack * pair.slack;
        const Value force = pair.force + step.force * rate.force * pair.force;
        // A pair is as good as settled once its smaller member falls and its larger one stays.
        const Value lead = choose(slack > force, rate.slack - rate.force, rate.force - rate.slack);
        const Value overlap = smaller(slack, force);
        doubt = larger(doubt, choose(lead > Value(0.5), Value(kSettled) * overlap, overlap));
        products += open_part(slack) * force;
        if constexpr (kIsProgram) {
          // Its force over its slack, as that would be after one more such step.
          const Value ratio = force / slack, trend = ratio * pair.slack / pair.force;
          const Value ahead = ratio * trend;
          const Value clarity = Value(1 / kClearRatio) * ratio / (Value(1) + at(stiffness_, v));
          side = choose(ahead > lean, wall.sign * larger(trend, clarity), side),
          lean = larger(ahead, lean);
        }
        pair = {slack, force};
      });
      linearize(v, pull);
      if (kIsProgram) at(centring_, v) = side;
      if (!kIsProgram && variables_.has_rows(v)) note_if_active(v, zero - pull);
    });
    state.doubt = variables_.largest(doubt);
    state.products = variables_.total(products);
    if (!point_.is_soft()) return;
    if (!kIsProgram) note_breaches();
    // Breaches may be far smaller than their forces, and then look settled long before they are.
    state.doubt = larger(state.doubt, square_root(Real(0.1) * state.products / state.pairs));
  }

  // A breach that exceeds its force spends the row's penalty.
  GPUPROJ_MEMBER void note_breaches() const {
    algebra_.each(algebra_.m, [&](int i) GPUPROJ_LAMBDA {
      Real& kept = centring_[algebra_.n + i];
      const Real penalty = point_.penalty[i], up = freedom_[above(i)], down = freedom_[below(i)];
      kept = choose((larger(up, down) > Real(1)) & (penalty < Real(infinity())),
                    choose(up > down, Real(0) - penalty, penalty), within_penalty(point_, i, kept));
    });
  }

  GPUPROJ_MEMBER void note_if_active(int v, const Value& multiplier) const {
    Value kept = choose(variables_.is_fixed(v), multiplier, Value(0));
    variables_.each_side(v, [&](const Pair& pair, const auto& wall) GPUPROJ_LAMBDA {
      kept = choose(wall.sign * multiplier > pair.slack, multiplier, kept);
    });
    at(centring_, v) = choose(magnitude(kept) < Value(infinity()), kept, Value(0));
  }

  const Algebra& algebra_;
  Factor& factor_;
  const Point& point_;
  Variables& variables_;
  Real *const freedom_, *const predicted_, *const corrected_, *const centring_;
  // These are a program's. The first is the freedom, but zero where the factor keeps the variable.
  Real *const yielding_, *const stiffness_, *const anchors_, *const centre_;
  Real *const pushes_, *const base_;  // the first is the force of y, the cost and the base
  Real *const multipliers_, *const predictor_, *const corrector_;
};

// The part of `Variables` for those who take one variable at a time.
template <class Real, class Algebra>
struct SingleVariables {
  using Value = Real;

  GPUPROJ_MEMBER int length() const { return variable_count(algebra.m, algebra.n, is_soft); }
  GPUPROJ_MEMBER static Real& at(Real* vector, int v) { return vector[v]; }
  GPUPROJ_MEMBER bool has_rows(int v) const { return v >= algebra.n; }
  GPUPROJ_MEMBER Real total(Real value) const { return algebra.add_up(value), value; }
  GPUPROJ_MEMBER Real largest(Real value) const { return algebra.take_largest(value), value; }

  template <class Visit>
  GPUPROJ_MEMBER void each(Visit visit) const {
    algebra.each(length(), visit);
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_pull(const Real* multipliers, Visit visit) const {
    algebra.each_column(
        multipliers, [&](int j, const Product<Real>& pull) GPUPROJ_LAMBDA { visit(j, pull.sum); });
    for (int first = algebra.n; first < length(); first += algebra.m) {
      algebra.each(algebra.m,
                   [&](int i) GPUPROJ_LAMBDA { visit(first + i, Real(0) - multipliers[i]); });
    }
  }

  const Algebra& algebra;
  const bool is_soft;
};

}  // namespace gpuproj
