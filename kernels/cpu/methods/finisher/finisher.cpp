#include "cpu/methods/finisher/finisher.h"

#include <algorithm>
#include <cmath>

#include "cpu/methods/finisher/conjugate_gradients.h"
#include "cpu/methods/finisher/ray.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

// The paper's gamma and xi.
constexpr double kGamma = 0.1, kGammaDecay = 0.5;
constexpr int kMostGradientSteps = 4;
// A row with a small share of the worst violation would mostly enter the factor only to leave it.
constexpr double kEnteringShare = 0.1;
constexpr double kFlatCurvature = 1e-9, kMostShift = 1e-7;  // on rows of unit norm
constexpr double kFarTravel = 1e6;        // of the multipliers, over the size of y
constexpr double kFewestIterations = 40;  // of conjugate gradients, to be worth a try
// So many steps on one face without halving the error mean that rounding has the last word.
constexpr int kPatience = 50, kSharpeningPatience = 6;
// Errors: below the first, an iterate is kept in case later ones are worse. The second is rounding.
constexpr double kWorthKeeping = 1e-8, kNoise = 1e-13;

}  // namespace

Finisher::Finisher(std::shared_ptr<const Analysis> analysis, double shift, bool may_iterate)
    : analysis_(std::move(analysis)),
      least_shift_(shift),
      shift_(shift),
      may_iterate_(may_iterate),
      iterate_(*analysis_),
      factor_(*analysis_),
      search_(analysis_->problem),
      local_(analysis_->problem),
      gradient_(analysis_->nodes()),
      direction_(analysis_->nodes()),
      previous_face_(iterate_.face) {}

void Finisher::load(const Points& points, int point) {
  has_neighbour_ = false;
  effort_ = {};
  factor_.set_shift(shift_);
  iterate_.load(points, point, effort_);
  iterate_.evaluate(effort_);
}

double Finisher::run(const Points& points, double tolerance, double most_work, Stop& stop) {
  double work = 0;
  for (int point = 0; point < points.count && work < most_work; ++point) {
    if (points.outcome[point] != kPending) continue;
    if (stop.requested()) break;
    if (points.entries.data) {
      Finisher own(std::make_shared<Analysis>(*analysis_, points.entries[point]), least_shift_,
                   may_iterate_);
      work += own.finish(points, point, tolerance, most_work - work, stop) +
              30 * analysis_->problem.rows.entries();
    } else {
      work += finish(points, point, tolerance, most_work - work, stop);
    }
  }
  return work;
}

double Finisher::finish(const Points& points, int point, double tolerance, double most_work,
                        Stop& stop) {
  load(points, point);
  // Newton's method also leaves a point whose gaps are small, if its face amplifies them.
  amplification_ = points.counters[point][kFactorizations] ? kInfinity : 0;
  const bool known_empty = has_ray_ && proves_empty(iterate_, ray_, effort_);
  const Outcome outcome = known_empty ? kEmpty : solve(tolerance, most_work, stop);
  has_ray_ = outcome == kEmpty;
  iterate_.store(points, point);
  if (outcome == kEmpty) iterate_.store_rows(ray_, 1, points.multipliers[point]);
  points.outcome[point] = outcome;
  points.counters[point][kIterations] += effort_.iterations;
  points.counters[point][kUpdates] += effort_.updates;
  points.counters[point][kFactorizations] += effort_.factorizations;
  return effort_.work;
}

double Finisher::remember(const Points& points, int point) {
  load(points, point);
  iterate_.identify_face();
  // A factor that only conjugate gradients have made unnecessary is not worth forming.
  if (!factor_.is_valid() && factor_.work_to_move(iterate_.face) > 1e3 * effort_.work)
    return effort_.work;
  factor_.move_to(iterate_.face, effort_);
  neighbour_multipliers_ = iterate_.multipliers;
  for (double& multiplier : neighbour_multipliers_) multiplier /= iterate_.scale;
  has_neighbour_ = true;
  return effort_.work;
}

Outcome Finisher::solve(double tolerance, double most_work, Stop& stop) {
  const Outcome outcome = converge(tolerance, most_work, stop);
  if (outcome != kFinished) return outcome;
  // A caller that limits the work has another method to turn to.
  const bool is_sharp = sharpen(tolerance, stop);
  return is_sharp || most_work == kInfinity ? kFinished : kPending;
}

Outcome Finisher::converge(double tolerance, double most_work, Stop& stop) {
  const double most_iterations =
      smaller(most_steps, 1000 + 20.0 * (iterate_.problem.m() + iterate_.problem.n()));
  gamma_ = kGamma;
  progress_ = {};
  is_local_ = false;
  calm_steps_ = 0;
  for (bool restart = true; !has_converged(tolerance); restart = false) {
    if (effort_.work > most_work || stop.requested()) return kPending;
    if (effort_.iterations >= most_iterations) return kExhausted;
    if (has_stalled()) return kStalled;
    if (!take_step(tolerance, restart, stop)) return kEmpty;
  }
  return kFinished;
}

// More steps on an ill-conditioned face, where gaps within the tolerance leave x in doubt. It ends
// on the iterate with the least gaps among those that pass, and returns whether they are small.
bool Finisher::sharpen(double tolerance, Stop& stop) {
  double best = kInfinity, milestone = kInfinity;
  for (int idle_steps = 0, steps = 0; idle_steps < kSharpeningPatience; ++idle_steps, ++steps) {
    const double gap = iterate_.unit_gap();
    if (gap < 0.5 * milestone) milestone = gap, idle_steps = 0;
    if (gap < best && (steps == 0 || iterate_.whole_error(tolerance, effort_) <= tolerance)) {
      if (iterate_.forward_error(amplification_, tolerance, effort_) <= tolerance) return true;
      best = gap;
      best_multipliers_ = iterate_.multipliers;
      best_x_ = iterate_.x;
    }
    if (steps == 1 && shift_ > least_shift_) factor_.set_shift(shift_ = least_shift_);
    is_local_ = true;
    error_ = tolerance;
    iterate_.attend_to_small_rows(effort_);
    if (!(iterate_.subgradient_norm > 0) || stop.requested()) break;
    if (!take_step(tolerance, effort_.iterations == 0, stop)) break;
  }
  if (!(best < kInfinity)) return false;
  iterate_.multipliers = best_multipliers_;
  iterate_.x = best_x_;
  return best <= 10 * kNoise;
}

// Step 2 of DASS: stay on the face until it is solved well, compared with the whole. Returns false
// where it finds a ray instead.
bool Finisher::take_step(double tolerance, bool restart, Stop& stop) {
  const double noise = is_local_ ? 0 : iterate_.negligible_gap(1e-3 * tolerance);
  if (restart || iterate_.face_gradient(gradient_, noise) < gamma_ * iterate_.subgradient_norm) {
    previous_face_ = iterate_.face;
    take_gradient_steps();
    iterate_.identify_face(kEnteringShare * iterate_.subgradient_norm);
    if (!(iterate_.face == previous_face_)) calm_steps_ = 0;
    iterate_.face_gradient(gradient_, noise);
  }
  return take_newton_step(stop);
}

// The overall error comes first. Once that is met, the local one leads.
bool Finisher::has_converged(double tolerance) {
  if (!is_local_) {
    error_ = iterate_.error(tolerance, effort_);
    if (!(error_ <= tolerance)) return false;
    if (iterate_.is_plainly_solved(tolerance, effort_)) return true;
  }
  error_ = iterate_.whole_error(tolerance, effort_);
  if (error_ <= tolerance) return true;
  if (!std::exchange(is_local_, true)) progress_ = {};
  iterate_.attend_to_small_rows(effort_);
  // A row that should be all zeros has an error of any size while no variable of it is free.
  error_ = smaller(error_, 1.0);
  return false;
}

// Keeps the best iterate, and returns whether rounding has had the last word.
bool Finisher::has_stalled() {
  auto& [milestone, best_error, idle_steps] = progress_;
  if (error_ < 0.5 * milestone ||
      (calm_steps_ == 0 && best_error > (is_local_ ? kWorthKeeping : kNoise))) {
    milestone = error_;
    idle_steps = 0;
  }
  if (error_ < smaller(best_error, kWorthKeeping)) {
    best_error = error_;
    best_multipliers_ = iterate_.multipliers;
    best_x_ = iterate_.x;
  }
  const bool can_gain = error_ < kInfinity && error_ >= kRounding && iterate_.subgradient_norm > 0;
  if (++idle_steps <= kPatience && can_gain) return false;
  if (best_error < kInfinity) {
    iterate_.multipliers = best_multipliers_;
    iterate_.x = best_x_;
  }
  return true;
}

// Step 1 of DASS, while the error lies in rows whose multipliers are zero. Each step is an exact
// search along the least subgradient, which section 4 allows in place of SpaRSA's own.
void Finisher::take_gradient_steps() {
  for (int step = 0;
       step < kMostGradientSteps && iterate_.support_norm < gamma_ * iterate_.subgradient_norm;
       ++step) {
    iterate_.identify_face();
    search_.aim(iterate_, iterate_.subgradient, iterate_.subgradient, effort_);
    search_.advance(iterate_, {factor_.shift(), 1e3, false}, effort_);
    iterate_.evaluate(effort_);
    if (iterate_.support_norm < gamma_ * iterate_.subgradient_norm && !has_unidentified_rows()) {
      gamma_ = larger(kGammaDecay * gamma_, 0.1 * kGamma);
    }
  }
}

// The set U of section 4: multipliers that a large derivative pushes towards zero.
bool Finisher::has_unidentified_rows() const {
  const double large = 0.1 * std::sqrt(iterate_.subgradient_norm);
  for (int i = 0; i < iterate_.problem.m(); ++i) {
    const State state = iterate_.face.rows[i];
    if (state != kEquality && state * iterate_.subgradient[i] <= -large) return true;
  }
  return false;
}

bool Finisher::take_newton_step(Stop& stop) {
  ++effort_.iterations;
  effort_.work += 1000;
  const bool has_factor = !iterate_for_direction(stop);
  if (has_factor) factor_for_direction();
  // The shift, not the face, sets the length of a flat direction.
  const bool flat = search_.curvature < factor_.shift() * search_.length;
  if (flat && (calm_steps_ > 0 || effort_.iterations % 64 == 0) &&
      finds_ray(direction_, has_factor))
    return false;
  // On an empty polyhedron the multipliers themselves run off along a ray.
  const bool diverging = iterate_.travel > kFarTravel && effort_.iterations % 64 == 1;
  if (diverging && finds_ray(iterate_.multipliers, has_factor)) return false;
  if (has_factor && follows_flat_parts()) return true;
  const double curvature = search_.curvature / search_.length;
  amplification_ = 1 / std::sqrt(larger(curvature, factor_.shift()));
  const bool is_phantom = curvature < kMostShift && factor_.shift() * std::sqrt(search_.length) <
                                                        0.1 * iterate_.subgradient_norm;
  // The proximal term is centred anew at each step, which removes its bias.
  LineSearch::Options options{factor_.shift(), 2, true};
  if (calm_steps_ >= 2 && has_factor && error_ > kNoise) {
    conjugate_direction();
    options = {1e-6 * factor_.shift(), 2e6, true};
  } else {
    last_energy_ = 0;
  }
  search_.advance(iterate_, options, effort_);
  calm_steps_ = search_.breakpoints_passed ? 0 : calm_steps_ + 1;
  if (has_factor) adapt_shift(is_phantom && search_.step_taken < 0.1, curvature);
  iterate_.evaluate(effort_);
  return true;
}

bool Finisher::follows_flat_parts() {
  if (!(search_.curvature < kFlatCurvature * search_.length)) return false;
  const double flat = iterate_.subgradient_norm * smaller(1e7, 1e-3 / factor_.shift());
  if (!local_.follow_flat_parts(iterate_, direction_, flat, factor_.shift(), effort_)) return false;
  calm_steps_ = 0;
  iterate_.evaluate(effort_);
  return true;
}

// On a singular face, rounding in the gaps over a tiny shift is a phantom direction far longer than
// the true one, and each step ends at the first variable that it frees. A larger shift tames it.
// Where that in turn slows the steps on one face, the shift goes back, and stays for longer.
// It also goes back once the multipliers run off, since it would blur the ray that they follow.
void Finisher::adapt_shift(bool was_cut_short, double curvature) {
  wasted_work_ = was_cut_short
                     ? wasted_work_ + 2 * factor_.solve_work() + iterate_.problem.rows.entries()
                     : 0.7 * wasted_work_;
  const bool may_grow = shift_ < kMostShift && iterate_.travel <= kFarTravel;
  if (wasted_work_ > shift_patience_ * factor_.refactorization_work() && may_grow) {
    shift_ = smaller(shift_ * std::sqrt(1e-3 / curvature), kMostShift);
  } else if ((calm_steps_ >= 4 || iterate_.travel > kFarTravel) && shift_ > least_shift_) {
    shift_ = least_shift_;
    shift_patience_ *= 2;
    calm_steps_ = 0;
  } else {
    return;
  }
  wasted_work_ = 0;
  factor_.set_shift(shift_);
}

// A face that takes many steps has eigenvalues near or below the shift. Conjugate gradients, with
// the factor as the preconditioner, remove those one by one.
void Finisher::conjugate_direction() {
  const double energy = search_.slope;
  if (last_energy_ > 0) {
    double overlap = 0;
    for (int i = 0; i < iterate_.problem.m(); ++i) overlap += direction_[i] * last_gradient_[i];
    const double share = larger((energy - overlap) / last_energy_, 0.0);
    for (int i = 0; i < iterate_.problem.m(); ++i) direction_[i] += share * last_direction_[i];
    search_.aim(iterate_, direction_, gradient_, effort_);
  }
  last_gradient_ = gradient_;
  last_direction_ = direction_;
  last_energy_ = energy;
}

// Section 7: conjugate gradients get as many steps as the factor would cost, if that is enough.
bool Finisher::iterate_for_direction(Stop& stop) {
  const double step_work = ConjugateGradients::step_work(iterate_.problem);
  if (analysis_->factor_flops < 10 * kFewestIterations * step_work || !may_iterate_) return false;
  const double affordable = factor_.work_to_move(iterate_.face) / step_work;
  const bool must = std::isinf(affordable);
  if (!must && (affordable < kFewestIterations || iteration_pause_-- > 0)) return false;
  ConjugateGradients solver(iterate_.problem, iterate_.face, factor_.shift());
  const int allowed = static_cast<int>(smaller(affordable / 2, 1000.0));
  const bool converged = solver.solve(gradient_, direction_, 0.01, allowed, effort_, stop);
  iteration_failures_ = converged ? 0 : smaller(iteration_failures_ + 1, 10);
  iteration_pause_ = (1 << iteration_failures_) - 1;
  if (!converged && !must && !stop.requested()) return false;
  search_.aim(iterate_, direction_, gradient_, effort_);
  return true;
}

void Finisher::factor_for_direction() {
  for (;;) {
    factor_.move_to(iterate_.face, effort_);
    direction_ = gradient_;
    factor_.solve(direction_.data(), effort_);
    search_.aim(iterate_, direction_, gradient_, effort_);
    // An exact solve makes the slope equal the curvature. A decayed factor does not.
    const double bend = search_.curvature + factor_.shift() * search_.length;
    if (factor_.is_fresh() || std::abs(search_.slope - bend) <= 0.1 * bend) return;
    factor_.discard();
  }
}

bool Finisher::finds_ray(const std::vector<double>& candidate, bool has_factor) {
  ray_ = candidate;
  for (int round = 0; round < 3 && has_factor; ++round) {
    if (proves_empty(iterate_, ray_, effort_)) return true;
    refine_ray(iterate_, factor_, ray_, effort_);
  }
  return proves_empty(iterate_, ray_, effort_);
}

}  // namespace gpuproj
