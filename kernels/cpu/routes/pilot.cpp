#include "cpu/routes/pilot.h"

#include "cpu/routes/switches.h"
#include "cpu/routes/tables.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

// Steps to expect. `python -m bench costs` prints those that the stages take.
constexpr double kNewtonSteps = 8;
constexpr double kNewtonExtraSteps = 2;  // beyond those that the finisher takes
// Of the interior method's work. From cold, the finisher is either done at once or far slower.
constexpr double kColdPatience = 0.08;

// The pilot's size. `python -m bench scaling` fits these: a longer pilot delays the other threads.
constexpr double kPilotWork = 3e7;
constexpr int kPilotTiles = 4, kMostPilotTiles = 32;
constexpr int kPointsAFinisherTrial = 20, kFewestPointsForAMean = 5;

// A trial of the condensed method may waste the work of a share of the points to come, or so many.
constexpr double kTrialShare = 0.2, kSecondTrialShare = 0.04, kMostPatience = 30;
constexpr int kCondensedTrialTiles = 2;
constexpr double kClearShare = 0.7;   // of what the others should cost: below it, they get no trial
constexpr double kLaterGrowth = 1.3;  // of its work, as more constraints turn out to be contested
constexpr double kProgramsAFirstPoint = 4;  // what a call may cost, to go without any trial
constexpr double kStaleGrowth = 1.5;        // of the work for a point, that calls for a second look

// What a tile may cost in SpaRSA.
double tile_budget(const Prices& prices, int lanes) {
  return smaller(lanes * prices.finisher_guess,
                 prices.fits_lanes ? kNewtonSteps * prices.newton_step : kInfinity);
}

// The mean of a chunk's pending points and of their bounds, as a chunk of its own.
class Centroid {
 public:
  Centroid(const Work& whole, const Problem& problem) : work(whole) {
    const Points& all = whole.points;
    for (int point = 0; point < all.count; ++point) {
      if (all.outcome[point] == kPending)
        members_.push_back(point), size_ = larger(size_, all.size[point]);
    }
    const int m = problem.m(), n = problem.n(), first = members_[0];
    Points& mean = work.points;
    const PerPoint<double> y = tables_.zeros(1, n);
    for (int point : members_) {
      const double size = all.size[point];  // which keeps masks from dragging the mean off
      for (int j = 0; j < n; ++j) y.data[j] += clip(all.y[point][j], -size, size) / members_.size();
    }
    mean.count = 1;
    mean.y = y;
    mean.row_lower = mean_of(all.row_lower, m), mean.row_upper = mean_of(all.row_upper, m);
    mean.lower = mean_of(all.lower, n), mean.upper = mean_of(all.upper, n);
    mean.penalty =
        tables_.like(all.penalty, 1, m, [&](int, int i) { return median_of(all.penalty, i); });
    mean.size = &size_;
    mean.x = tables_.zeros(1, n);
    mean.multipliers = tables_.zeros(1, m);
    mean.outcome = &outcome_;
    mean.counters.data = all.counters[first];
    work.stages = &stage_;
    start = all.multipliers[first];
    std::copy_n(start, m, mean.multipliers.data);
  }
  Centroid(const Centroid&) = delete;

  Work work;
  const double* start;

 private:
  PerPoint<const double> mean_of(PerPoint<const double> side, int width) {
    if (!side.stride) return side;
    const double* const first = side[members_[0]];
    double *const mean = tables_.zeros(1, width).data, *const varies = tables_.zeros(1, width).data;
    for (int point : members_) {
      for (int k = 0; k < width; ++k)
        mean[k] += side[point][k], varies[k] += side[point][k] != first[k];
    }
    // A bound that does not vary must keep its bits, or an equality would split.
    for (int k = 0; k < width; ++k) mean[k] = varies[k] > 0 ? mean[k] / members_.size() : first[k];
    return {mean, 0};
  }

  double median_of(PerPoint<const double> table, int k) const {
    std::vector<double> values;
    for (int point : members_) values.push_back(table[point][k]);
    std::nth_element(values.begin(), values.begin() + values.size() / 2, values.end());
    return values[values.size() / 2];
  }

  Tables tables_;
  std::vector<int> members_;
  double size_ = 0;
  Outcome outcome_ = kPending;
  Stage stage_ = Stage::kNone;
};

// Each candidate notes its work for a point, and returns whether the search may end.
class Pilot {
 public:
  Pilot(Methods& methods, const Structure& structure, const Record* last, bool tries_all)
      : methods_(methods),
        structure_(structure),
        prices_(structure.prices),
        work_(methods.work),
        lanes_(work_.lanes.wide->lanes),
        last_(last ? last->choice : Choice{Stage::kNone, 0}),
        tries_all_(tries_all),
        sparsa_{Stage::kSparsa, sparsa_budget(methods, structure)},
        fresh_work_(last ? last->fresh_work : kInfinity) {}

  Record run() {
    // Each is for the case that its comment names.
    try_sparsa()                // the rows are well conditioned
        || try_programs()       // the columns have a far cheaper factor than the rows
        || solve_first_point()  // a few steps bring the points close
        || try_condensed()      // the points disagree on few constraints
        || try_finisher()       // the starts are close, or a point is alone
        || try_factors();       // the factor is cheap, or the faces lie far apart
    confirm();
    Record record;
    record.choice = best().choice;
    record.recent_work = best().work;
    record.fresh_work = fresh_work_;
    return record;
  }

 private:
  struct Trial {
    Choice choice;
    double work;  // for a point
  };

  bool try_sparsa() {
    if (!switches.sparsa || !(tries_all_ || last_.method == Stage::kSparsa)) return false;
    const int head = work_.reach(2);
    const double passes = methods_.sparsa(head, sparsa_.steps);
    if (passes > sparsa_.steps || work_.pending(head)) return false;
    note(sparsa_, passes * prices_.sparsa_step / lanes_);
    return true;
  }

  // With a few points, it costs less than the others' first one and their trials.
  bool try_programs() {
    if (!work_.program_work || !is_tall(structure_.problem, structure_.analysis->factor_flops))
      return false;
    const double work = (*work_.program_work)();
    if (work > kClearShare * interior_work()) return false;
    program_work_ = work;
    if (work_.is_warm ||
        program_work_ * work_.rules->horizon > kProgramsAFirstPoint * methods_.interior_work(1))
      return false;
    return note({Stage::kProgram, 0}, program_work_), true;
  }

  // It also gives the other points a neighbour to start from.
  bool solve_first_point() {
    if (!methods_.neighbour || work_.is_warm) note(sparsa_, solve_first());
    if (work_.pending()) return false;
    trials_ = {{{Stage::kFinisher, 0}, 0}};
    return true;
  }

  bool try_condensed() {
    const bool has_won = last_.method == Stage::kCondensed;
    const double allowed = has_won ? last_.steps : tile_budget(prices_, lanes_) / lanes_;
    if (!has_won) fresh_work_ = kInfinity;
    double found = condense(allowed, kTrialShare);
    // Training moves the points away from the face. A new one must repay its mean.
    const bool is_stale = found > kStaleGrowth * fresh_work_ &&
                          (found - fresh_work_) * work_.rules->horizon > methods_.interior_work(1);
    if (is_stale && has_a_crowd() && may_condense()) {
      solve_mean();
      fresh_work_ = kInfinity;
      found = condense(allowed, kTrialShare);
    }
    return found < kClearShare * allowed || (found < kInfinity && !work_.pending());
  }

  bool try_finisher() {
    const Points& points = work_.points;
    const int head = work_.reach(smaller(lanes_ / 2, 1 + work_.pending() / kPointsAFinisherTrial));
    const auto iterations = [&] {
      double sum = 0;
      for (int point = 0; point < head; ++point) sum += points.counters[point][kIterations];
      return sum;
    };
    const int pending = work_.pending(head);
    const double earlier = iterations(), at_first = methods_.spent;
    methods_.condense(head, 0, 0);
    const double before = methods_.spent;
    // It gives up as soon as its points so far have cost more than the interior method would.
    for (int point = 0, turn = 0; point < head; ++point) {
      if (points.outcome[point] != kPending) continue;
      methods_.finish(point + 1, ++turn * interior_work() - (methods_.spent - before));
      if (points.outcome[point] == kPending) break;
    }
    // The point at which it gave up counts as half done.
    const int solved = pending - work_.pending(head);
    const double done = larger(solved + 0.5 * (solved < pending), 0.5);
    finisher_steps_ = (iterations() - earlier) / larger(done, 1.0);
    note({Stage::kFinisher, 0}, (before - at_first) / lanes_ + (methods_.spent - before) / done);
    return best().work * lanes_ < kTrialOverhead;
  }

  bool try_factors() {
    const double tile = smaller(lanes_, work_.pending()) * smaller(best().work, interior_work());
    if (const double affordable = tile / prices_.newton_step;
        prices_.fits_lanes && finisher_steps_ + kNewtonExtraSteps < affordable)
      try_on_a_tile({Stage::kNewton, affordable});
    if (program_work_ < kInfinity) note({Stage::kProgram, 0}, program_work_);
    if (best().work > interior_work()) try_on_a_tile({Stage::kInterior, 0});
    // The others may have cost more than the condensed method was allowed to.
    if (refused_work_ > 0 && best().work > kStaleGrowth * refused_work_)
      condense(best().work, kSecondTrialShare);
    return true;
  }

  // The winner takes the rest of the chunk. That is a fairer sample than its trial.
  void confirm() {
    const Choice choice = best().choice;
    const int pending = work_.pending();
    const double before = methods_.spent - methods_.idle;
    if (pending) methods_.run(choice, work_.points.count);
    if (pending >= lanes_ && choice.method == Stage::kFinisher)
      note(choice, (methods_.spent - methods_.idle - before) / pending);
  }

  bool may_condense() const {
    const bool is_possible =
        !work_.points.entries.data && !work_.points.penalty.data && !work_.is_warm;
    return switches.condensed && is_possible && (tries_all_ || last_.method == Stage::kCondensed);
  }

  // Returns its work for a point, with that of the finisher on what it leaves.
  double condense(double allowed, double share) {
    const int head = work_.reach(kCondensedTrialTiles * lanes_), pending = work_.pending(head);
    const double patience = smaller(work_.rules->horizon * share, kMostPatience);
    if (!may_condense() || pending <= 2 || patience < lanes_ / 2.0) return kInfinity;
    const CondensedWork trial = methods_.condense(head, allowed, patience);
    if (trial.has_given_up || 2 * trial.solved < pending) return refused_work_ = allowed, kInfinity;
    const double before = methods_.spent;
    methods_.settle(head, 1);
    const double found = (kLaterGrowth * trial.steady + methods_.spent - before) / pending;
    note({Stage::kCondensed, larger(allowed, 2 * found)}, found);
    fresh_work_ = smaller(fresh_work_, found), refused_work_ = 0;
    return found;
  }

  void try_on_a_tile(const Choice& choice) {
    const int head = work_.reach(lanes_), pending = work_.pending(head);
    if (pending <= 2) return;
    const double before = methods_.spent - methods_.idle;
    methods_.attempt(choice, head, true);
    // Where it has failed, the interior method may be the cheaper one to take over.
    if (2 * work_.pending(head) > pending && best().work > interior_work()) return;
    methods_.settle(head, 1);
    // In a longer run, the lanes that end early take further points.
    note(choice, (methods_.spent - methods_.idle - before) / pending);
  }

  bool has_a_crowd() const {
    return work_.pending() >= kFewestPointsForAMean && methods_.has_interior;
  }

  // Returns the finisher's work, if it sufficed.
  double solve_first() {
    if (has_a_crowd() && !work_.points.entries.data && !work_.is_warm)
      return solve_mean(), kInfinity;
    const int head = work_.reach(1);
    const double before = methods_.spent, patience = work_.is_warm ? 1 : kColdPatience;
    methods_.finish(head, patience * methods_.interior_work(1) + 2 * kTrialOverhead);
    const double spent = work_.pending(head) ? kInfinity : methods_.spent - before;
    methods_.settle(head, 0);
    if (work_.pending()) methods_.remember();
    return spent;
  }

  // The mean is nearer to the points than they are to each other. The interior method leaves it in
  // the middle of a degenerate face's multipliers, which is a better start for the others than the
  // corner at which the finisher would stop. So the finisher keeps it only if it is done at once.
  void solve_mean() {
    const Centroid mean(work_, structure_.problem);
    methods_.work = mean.work;
    methods_.finish(1, kColdPatience * methods_.interior_work(1));
    if (mean.work.pending()) {
      std::copy_n(mean.start, structure_.problem.m(), mean.work.points.multipliers.data);
      methods_.interior(1);
    }
    methods_.remember();
    methods_.work = work_;
  }

  // For one point of a tile.
  double interior_work() const {
    const int points = clip(work_.pending(), 1, lanes_);
    return smaller(methods_.interior_work(points) / points, program_work_);
  }

  void note(const Choice& choice, double work) {
    for (Trial& trial : trials_) {
      if (trial.choice.method != choice.method || trial.choice.steps != choice.steps) continue;
      trial.work = work;
      return;
    }
    trials_.push_back({choice, work});
  }

  const Trial& best() const {
    return *std::min_element(trials_.begin(), trials_.end(),
                             [](const Trial& a, const Trial& b) { return a.work < b.work; });
  }

  Methods& methods_;
  const Structure& structure_;
  const Prices& prices_;
  const Work work_;
  const int lanes_;
  const Choice last_;
  const bool tries_all_;
  const Choice sparsa_;
  std::vector<Trial> trials_;
  double fresh_work_;
  double refused_work_ = 0;  // that the condensed method was allowed, and did not manage with
  double finisher_steps_ = 0, program_work_ = kInfinity;
};

}  // namespace

Record run_pilot(Methods& methods, const Structure& structure, const Record* last, bool tries_all) {
  return Pilot(methods, structure, last, tries_all).run();
}

double sparsa_budget(const Methods& methods, const Structure& structure) {
  const int lanes = methods.work.lanes.wide->lanes;
  // It also spares the first point, which the others must solve from cold.
  const double first = methods.neighbour || !methods.has_interior ? 0 : methods.interior_work(1);
  const double spared = first / std::ceil(larger(methods.work.rules->horizon, 1.0) / lanes);
  return (tile_budget(structure.prices, lanes) + spared) / structure.prices.sparsa_step;
}

int pilot_points_for(const Structure& structure, int lanes) {
  // Where points are cheap, a second chunk's overhead outweighs a longer wait for the pool.
  const int tiles = static_cast<int>(kPilotWork / structure.prices.finisher_guess) / lanes;
  if (tiles >= kPilotTiles) return smaller(tiles, kMostPilotTiles) * lanes;
  return structure.prices.fits_lanes ? kPilotTiles * lanes : 3;
}

}  // namespace gpuproj
