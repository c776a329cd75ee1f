// The method of interior.h for one point, as in a cold start. Here the vector runs along the
// variables instead, so each has both sides, and a side with no bound has no force.
#pragma once

#include "cpu/lanes/panel_factor.h"
#include "cpu/lanes/supernodal_factor.h"
#include "shared/interior_step.h"
#include "shared/sparsa_step.h"

namespace gpuproj::GPUPROJ_TARGET {

template <class Factor>
class LoneInterior {
 public:
  LoneInterior(const Problem& problem, Factor factor, const NewtonRules& rules)
      : rules_(rules),
        m_(problem.m()),
        n_(problem.n()),
        packs_((n_ + m_ + kLanes - 1) / kLanes),
        rows_(problem.rows),
        columns_(problem.columns),
        factor_(std::move(factor)),
        multipliers_(m_),
        diagonal_(m_),
        predictor_(factor_.nodes()),
        corrector_(factor_.nodes()) {
    for (Packs* each :
         {&y_, &curvature_, &freedom_, &pull_, &predicted_, &corrected_, &centring_}) {
      each->assign(packs_, Pack(0));
    }
  }

  // Returns its steps.
  int run(const Points& points, int point, Stop& stop) {
    for (auto& side : sides_) side.assign(packs_, {Pack(0), Pack(0), Pack(1), Pack(0)});
    bounds_ = 0;
    start(points, point);
    int steps = 0;
    const double size = points.size[point];
    for (Watch watch; bounds_ > 0 && steps < rules_.most_steps && !watch.is_over; ++steps) {
      if (stop.requested()) break;
      linearize();
      const Pack centre(predict());
      const double step = smaller(1.0, kShareOfBoundary * correct(centre));
      Pack products(0);
      const double doubt = move(centre, step, products);
      if (watch.note(doubt / size, sum_of(products), step, rules_.tolerance)) store(points, point);
    }
    points.counters[point][kIterations] += steps;
    points.counters[point][kFactorizations] += steps;
    return steps;
  }

 private:
  // Without a bound, the sign and the force are 0 and the slack is 1.
  struct Side {
    Pack sign, bound, slack, force;
    // The share of the slack that is left at `value`.
    Pack kept_at(const Pack& value, const Pack& inverse) const {
      return choose(sign == Pack(0), Pack(1), sign * (value - bound) * inverse);
    }
  };

  static double* flat(Packs& packs) { return reinterpret_cast<double*>(packs.data()); }

  static double sum_of(const Pack& pack) {
    double sum = 0;
    for (int lane = 0; lane < kLanes; ++lane) sum += pack[lane];
    return sum;
  }

  static double largest_of(const Pack& pack) {
    double largest = pack[0];
    for (int lane = 1; lane < kLanes; ++lane) largest = larger(pack[lane], largest);
    return largest;
  }

  void start(const Points& points, int point) {
    const double *least = points.row_lower[point], *most = points.row_upper[point];
    for (int i = 0; i < m_; ++i)
      multipliers_[i] = admissible(points.multipliers[point][i], least[i], most[i]);
    find_pull(multipliers_);
    double *const unclipped = flat(predicted_), *const x = flat(corrected_);
    for (int j = 0; j < n_; ++j) {
      unclipped[j] = (flat(y_)[j] = points.y[point][j]) + flat(pull_)[j];
      x[j] = clip(unclipped[j], points.lower[point][j], points.upper[point][j]);
    }
    rows_.multiply<false>(x, x + n_);
    double extent = kLeastWidth * points.size[point];
    for (int i = 0; i < m_; ++i) {
      const double target = row_target(multipliers_[i], x[n_ + i], least[i], most[i]);
      unclipped[n_ + i] = target - multipliers_[i];
      extent = larger(extent, std::abs(target - x[n_ + i]));
    }
    infeasibility_ = extent *= kStartWidth;
    for (int v = 0; v < n_ + m_; ++v) {
      const bool is_row = v >= n_;
      const double ends[] = {is_row ? least[v - n_] : points.lower[point][v],
                             is_row ? most[v - n_] : points.upper[point][v]};
      flat(curvature_)[v] = is_row && std::isinf(ends[0]) && std::isinf(ends[1])
                                ? 1e-30
                                : !is_row && ends[0] < ends[1];
      // A fixed variable or an equality's activity has no freedom, and keeps its value in y.
      if (ends[0] == ends[1] || is_row) flat(y_)[v] = ends[0] == ends[1] ? ends[0] : 0;
      for (int s = 0; s < 2 && ends[0] < ends[1]; ++s) {
        if (std::isinf(ends[s])) continue;
        Side& side = sides_[s][v / kLanes];
        side.sign[v % kLanes] = 1 - 2 * s;
        side.bound[v % kLanes] = ends[s];
        ++bounds_;
      }
    }
    for (int k = 0; k < packs_; ++k) {
      for (auto& sides : sides_) {
        Side& side = sides[k];
        const SidePair<Pack> pair =
            centred_pair(side.sign * (predicted_[k] - side.bound), Pack(extent * extent));
        side.slack = choose(side.sign == Pack(0), Pack(1), pair.slack);
        side.force = magnitude(side.sign) * pair.force;
      }
    }
  }

  void find_pull(const std::vector<double>& multipliers) {
    columns_.multiply<false>(multipliers.data(), flat(pull_));
    for (int i = 0; i < m_; ++i) flat(pull_)[n_ + i] = -multipliers[i];
  }

  // Finds the change in the multipliers that makes `variables` meet the rows, and its pull.
  void balance(Packs& variables, std::vector<double>& change) {
    rows_.multiply<false>(flat(variables), change.data());
    for (int i = 0; i < m_; ++i) change[i] = flat(variables)[n_ + i] - change[i];
    factor_.solve(change);
    find_pull(change);
  }

  // A row counts as active where its force exceeds its slack.
  void store(const Points& points, int point) const {
    for (int i = 0; i < m_; ++i) {
      bool active = points.row_lower[point][i] == points.row_upper[point][i];
      for (int s = 0; s < 2; ++s) {
        const Side& side = sides_[s][(n_ + i) / kLanes];
        const int lane = (n_ + i) % kLanes;
        active |= side.sign[lane] * multipliers_[i] > side.slack[lane];
      }
      points.multipliers[point][i] = active && std::isfinite(multipliers_[i]) ? multipliers_[i] : 0;
    }
  }

  void linearize() {
    find_pull(multipliers_);
    for (int k = 0; k < packs_; ++k) {
      Pack stiffness = curvature_[k], moment = y_[k] + pull_[k];
      for (const auto& sides : sides_) {
        const Pack ratio = sides[k].force / sides[k].slack;
        stiffness += ratio;
        moment += ratio * sides[k].bound + sides[k].sign * sides[k].force;
      }
      const Mask moves = stiffness > Pack(0);
      freedom_[k] = choose(moves, Pack(1) / stiffness, Pack(0));
      predicted_[k] = choose(moves, moment * freedom_[k], y_[k]);
    }
    for (int i = 0; i < m_; ++i) diagonal_[i] = flat(freedom_)[n_ + i] + rules_.least_shift;
    factor_.factorize(flat(freedom_), diagonal_.data());
  }

  double predict() {
    balance(predicted_, predictor_);
    const Pack one(1);
    Pack steepest(1), products(0), crossings(0);
    for (int k = 0; k < packs_; ++k) {
      predicted_[k] += pull_[k] * freedom_[k];
      Pack centring(0), correction(0);
      for (const auto& sides : sides_) {
        const Side& side = sides[k];
        const Pack inverse = one / side.slack, kept = side.kept_at(predicted_[k], inverse);
        const Pack crossing = side.force * kept * (one - kept);
        steepest = larger(steepest, larger(kept, one - kept));
        products += side.slack * side.force;
        crossings += side.slack * crossing;
        centring += side.sign * inverse;
        correction -= side.sign * crossing;
      }
      centring_[k] = centring * freedom_[k];
      corrected_[k] = correction * freedom_[k];
    }
    return next_centre(largest_of(steepest), sum_of(products), sum_of(crossings), bounds_);
  }

  inline __attribute__((always_inline)) SidePair<Pack> rates(const Side& side, int k,
                                                             const Pack& centre) const {
    const Mask is_absent = side.sign == Pack(0);
    const Pack force = choose(is_absent, Pack(1), side.force);
    const Pack inverse = Pack(1) / (side.slack * force), per_slack = inverse * force;
    const SidePair<Pack> rate =
        step_rates(side.kept_at(predicted_[k], per_slack), side.kept_at(corrected_[k], per_slack),
                   centre * inverse);
    return {rate.slack, choose(is_absent, Pack(0), rate.force)};
  }

  double correct(const Pack& centre) {
    for (int k = 0; k < packs_; ++k) corrected_[k] += centre * centring_[k];
    balance(corrected_, corrector_);
    Pack steepest(1e-10);
    for (int k = 0; k < packs_; ++k) {
      corrected_[k] += predicted_[k] + pull_[k] * freedom_[k];
      for (const auto& sides : sides_) {
        const SidePair<Pack> rate = rates(sides[k], k, centre);
        steepest = larger(steepest, Pack(0) - smaller(rate.slack, rate.force));
      }
    }
    return 1 / largest_of(steepest);
  }

  double move(const Pack& centre, double step, Pack& products) {
    for (int i = 0; i < m_; ++i) multipliers_[i] += step * (predictor_[i] + corrector_[i]);
    infeasibility_ *= 1 - step;
    Pack doubt(kSettled * infeasibility_);
    for (int k = 0; k < packs_; ++k) {
      for (auto& sides : sides_) {
        Side& side = sides[k];
        doubt =
            larger(doubt, advance_pair(side.slack, side.force, rates(side, k, centre), Pack(step)));
        products += side.slack * side.force;
      }
    }
    return largest_of(doubt);
  }

  const NewtonRules rules_;
  const int m_, n_, packs_;
  const InterleavedRows rows_, columns_;
  Factor factor_;
  std::vector<Side> sides_[2];
  Packs y_, curvature_, freedom_, pull_, predicted_, corrected_, centring_;
  std::vector<double> multipliers_, diagonal_, predictor_, corrector_;
  double infeasibility_ = 0, bounds_ = 0;
};

template <class Factor>
static double run_on_each(const Problem& problem, Factor factor, const Points& points,
                          const NewtonRules& rules, Stop& stop) {
  LoneInterior<Factor> method(problem, std::move(factor), rules);
  double steps = 0;
  for (int point = 0; point < points.count; ++point) {
    if (points.outcome[point] == kPending) steps += method.run(points, point, stop);
  }
  return steps;
}

static double run_lone_interior(const Problem& problem, const Panels& panels, const Points& points,
                                const NewtonRules& rules, Stop& stop) {
  return run_on_each(problem, PanelFactor<double>(panels), points, rules, stop);
}

static double run_supernodal_interior(const Problem& problem, const Supernodes& layout,
                                      const Points& points, const NewtonRules& rules, Stop& stop) {
  return run_on_each(problem, SupernodalFactor(layout, stop), points, rules, stop);
}

}  // namespace gpuproj::GPUPROJ_TARGET
