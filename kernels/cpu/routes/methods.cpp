#include "cpu/routes/methods.h"

namespace gpuproj {
namespace {

constexpr int kMostInteriorSteps = 250, kPolishSteps = 4;
constexpr double kInteriorDoubt = 3e-7;   // of y: below it, Newton's method needs a step or two
constexpr double kInteriorShift = 1e-12;  // with less, rounding shortens steps on a singular face
constexpr double kNewtonOpening = 0.7;    // of the work of a step. Longer ones gain no more
constexpr double kNewtonDamping = 0.1, kDampingOnceOpened = 0.03, kMostNewtonSteps = 1000;
constexpr int kMostPreciseSteps = 100, kPrecisePolishSteps = 8;
constexpr double kPreciseDoubt = 1e-11, kPreciseShift = 1e-19;
constexpr double kCondensedPatience = 30;

}  // namespace

Methods::Methods(const Structure& structure, const Work& chunk, Learned last)
    : work(chunk),
      neighbour(std::move(last.neighbour)),
      contest(std::move(last.contest)),
      has_interior(structure.prices.fits_lanes ||
                   (structure.prices.fits_memory && shares_matrix())),
      structure_(structure),
      prices_(structure.prices),
      interior_steps_(kInteriorSteps) {}

void Methods::run(const Choice& choice, int head) {
  attempt(choice, head);
  settle(head, 1);
}

void Methods::attempt(const Choice& choice, int head, bool is_trial) {
  if (choice.method == Stage::kProgram && work.program_work) {
    spent += work.pending(head) * (*work.program_work)();
    work.hand_over(head);
  } else if (choice.method == Stage::kSparsa) {
    sparsa(head, choice.steps);
  } else if (choice.method == Stage::kInterior) {
    interior(head);
  } else {
    condense(head, choice.method == Stage::kCondensed ? choice.steps : 0, kCondensedPatience);
  }
  if (choice.method != Stage::kNewton) return;
  const bool has_opened = open(head, kNewtonOpening * prices_.newton_step / prices_.sparsa_step);
  newton(head, static_cast<int>(std::ceil(std::min(choice.steps, kMostNewtonSteps))),
         has_opened ? kDampingOnceOpened : kNewtonDamping, false, is_trial);
}

double Methods::sparsa(int head, double budget, bool is_opening) {
  const double passes = work.lanes.for_points(work.pending(head))
                            .sparsa(structure_.problem, work.head(head), work.tolerance, budget,
                                    is_opening, *work.stop);
  credit(Stage::kSparsa, passes * prices_.sparsa_step);
  return passes;
}

bool Methods::open(int head, double steps) {
  if (work.is_warm || work.pending(head) <= 2) return false;
  sparsa(head, steps, true);
  return true;
}

void Methods::newton(int head, int most_steps, double damping, bool is_precise, bool is_trial) {
  const int pending = work.pending(head);
  if (!pending) return;
  const Points points = work.head(head);
  const auto own_steps = [&] {
    double sum = 0;
    for (int point = 0; point < points.count; ++point)
      sum += points.counters[point][kFactorizations];
    return sum;
  };
  const LaneKernels& kernels = work.lanes.for_points(pending);
  const double shift = is_precise ? kPreciseShift : 10 * structure_.shift, before = own_steps();
  const double steps = kernels.newton(
      structure_.problem, structure_.panels(), points,
      {work.tolerance, most_steps, shift, damping, is_precise, is_trial}, *work.stop);
  idle += (steps - (own_steps() - before) / kernels.lanes) * prices_.newton_step;
  credit(Stage::kNewton, steps * prices_.newton_step);
}

bool Methods::goes_alone(int points) const {
  return points * prices_.lone_step < tiles(points) * prices_.interior_step || !prices_.fits_lanes;
}

void Methods::interior(int head) {
  const LaneKernels& kernels = *work.lanes.wide;
  const Points points = work.head(head);
  const int pending = work.pending(head);
  for (int point = 0; point < points.count && neighbour && !work.is_warm; ++point) {
    if (points.outcome[point] == kPending)
      std::copy(neighbour->multipliers.begin(), neighbour->multipliers.end(),
                points.multipliers[point]);
  }
  const NewtonRules rules{kInteriorDoubt, kMostInteriorSteps,
                          std::max(structure_.shift, kInteriorShift), 0, false};
  const bool is_alone = goes_alone(pending) && shares_matrix();
  const bool is_supernodal = is_alone && prices_.is_supernodal;
  const Problem& problem = structure_.problem;
  const double steps = is_supernodal ? kernels.supernodal_interior(problem, structure_.supernodes(),
                                                                   points, rules, *work.stop)
                                     : (is_alone ? kernels.lone_interior : kernels.interior)(
                                           problem, structure_.panels(), points, rules, *work.stop);
  credit(Stage::kInterior, steps * (is_alone ? prices_.lone_step : prices_.interior_step));
  interior_steps_ = steps / std::max(is_alone ? pending : tiles(pending), 1.0);
  // After a lone point the finisher needs a factor anyway, for the neighbour.
  if (!is_alone || (pending > 2 && !is_supernodal)) newton(head, kPolishSteps, 0, false);
  if (prices_.fits_lanes)
    finish(head,
           tiles(work.pending(head)) * kInteriorSteps * prices_.precise_step + kTrialOverhead);
  precise(head);
}

void Methods::precise(int head) {
  if (const int pending = work.pending(head); pending && prices_.fits_lanes) {
    const LaneKernels& kernels = *work.lanes.wide;
    const double steps =
        (pending == 1 && shares_matrix() ? kernels.lone_interior : kernels.interior)(
            structure_.problem, structure_.panels(), work.head(head),
            {kPreciseDoubt, kMostPreciseSteps, kPreciseShift, 0, true}, *work.stop);
    credit(Stage::kInterior, steps * prices_.precise_step);
    newton(head, kPrecisePolishSteps, 0, true);
  }
  finish(head, kInfinity);
}

double Methods::interior_work(int points) const {
  if (!has_interior) return kInfinity;
  const bool is_cold = !neighbour && !work.is_warm;
  const double steps = is_cold ? interior_steps_ : std::min(interior_steps_, kInteriorSteps);
  return (steps + 1) *
         (goes_alone(points) ? points * prices_.lone_step : tiles(points) * prices_.interior_step);
}

CondensedWork Methods::condense(int head, double most_work, double patience) {
  const int pending = work.pending(head);
  if (work.is_warm || !neighbour || !neighbour->finisher.has_neighbour() || !pending) return {};
  if (work.points.penalty.data) most_work = 0;
  const CondensedRules rules{work.tolerance, prices_.condensed_round, most_work, patience};
  const CondensedWork found = work.lanes.for_points(pending).condensed(
      own_contest(most_work > 0), work.head(head), rules, *work.stop);
  credit(most_work > 0 ? Stage::kCondensed : Stage::kSharedFace, found.all);
  return found;
}

Contest& Methods::own_contest(bool may_grow) {
  if (!contest || (may_grow && !contest->shared->is_exact)) {
    const Factor* factor = &neighbour->finisher.factor();
    std::optional<Factor> exact;
    if (may_grow && factor->shift() > structure_.shift) {
      Effort effort;
      exact.emplace(*structure_.analysis).set_shift(structure_.shift);
      exact->refactorize(factor->face(), effort);
      factor = &*exact, spent += effort.work;
    }
    contest = std::make_shared<Contest>(std::make_shared<SharedFace>(
        *structure_.analysis, factor->face(), factor->columns(), neighbour->finisher.multipliers(),
        may_grow || factor->shift() <= structure_.shift));
  } else if (may_grow && contest.use_count() > 1) {
    contest = std::make_shared<Contest>(*contest);
  }
  return *contest;
}

void Methods::finish(int head, double most_work) {
  if (!work.pending(head)) return;
  Finisher& finisher = own_finisher();
  finisher.most_steps = work.rules->most_steps;
  credit(Stage::kFinisher, finisher.run(work.head(head), work.tolerance, most_work, *work.stop));
}

void Methods::settle(int head, double patience) {
  const int pending = work.pending(head);
  if (!pending) return;
  finish(head, has_interior ? patience * interior_work(pending) : kInfinity);
  if (work.pending(head) && has_interior && !work.stop->requested()) interior(head);
}

void Methods::remember() {
  const Points& points = work.points;
  int last = points.count - 1;
  while (last >= 0 && points.outcome[last] != kFinished) --last;
  if ((neighbour && !own_) || last < 0 || !shares_matrix() || work.stop->requested()) return;
  const double more = own_finisher().remember(points, last);
  own_->multipliers.assign(points.multipliers[last],
                           points.multipliers[last] + structure_.problem.m());
  neighbour = std::move(own_);
  contest = nullptr;
  has_new_neighbour = true;
  credit(Stage::kFinisher, more);
}

Finisher& Methods::own_finisher() {
  if (own_) return own_->finisher;
  if (!neighbour) {
    own_ = std::make_shared<Remembered>(
        Remembered{{structure_.analysis, structure_.shift, structure_.may_iterate}, {}});
  } else {
    own_ = consumes_neighbour && neighbour.use_count() == 1
               ? neighbour
               : std::make_shared<Remembered>(*neighbour);
  }
  return own_->finisher;
}

}  // namespace gpuproj
