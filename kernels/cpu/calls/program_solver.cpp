#include "cpu/calls/program_solver.h"

#include "cpu/base/programs.h"
#include "cpu/base/vectorized.h"
#include "cpu/certificate/lone_error.h"
#include "shared/dense_metric.h"
#include "shared/program/method.h"
#include "shared/program/scaling.h"

namespace gpuproj {
namespace {

constexpr double kSlabValues = 1 << 19;  // of the scaled points that exist at one time

// One point of the call as a `Program`, on the caller's own data.
class CallersProgram {
 public:
  CallersProgram(const ProgramSolver& solver, const Given& given)
      : algebra(solver.layout.given),
        view{{}, nullptr, nullptr, Lines<double>(solver.layout.given_couplings), 1},
        row_scales(solver.layout.row_scales),
        solver_(solver),
        problem_(solver.layout.given),
        given_(given),
        diagonal_(solver.objective.weights),
        zeros_(problem_.n()),
        to_unit_(problem_.to_unit) {
    diagonal_.resize(problem_.n(), 1);
    if (given.entries.data) places_ = problem_.rows.places_of_transposed(problem_.columns);
  }

  void read(int point) {
    own.read(given_, problem_, point);
    if (own.entries) take_entries();
    if (own.metric) take_metric();
    static_cast<PointView<double>&>(view) = {own.size,        own.y,           {own.row_lower},
                                             {own.row_upper}, {own.lower},     {own.upper},
                                             nullptr,         to_unit_.data(), own.penalty};
    view.weights = own.weights ? own.weights : diagonal_.data();
    view.cost = own.cost ? own.cost : zeros_.data();
  }

  GPUPROJ_VECTORIZED bool is_valid() {
    const int n = problem_.n();
    if (own.metric && (given_.metric.stride || !has_judged_metric_)) {
      workspace_.resize(static_cast<std::size_t>(n) * n);
      is_convex_ = is_semidefinite<Alone>(n, own.metric, workspace_.data());
      has_judged_metric_ = true;
    }
    return own.is_valid_program(problem_) && is_convex_;
  }

  GPUPROJ_VECTORIZED double error_of(const ProgramAnswer<double>& answer) {
    using Check = ProgramCertificate<double, Algebra<double>, ProgramView<double>>;
    workspace_.resize(Check::entries(algebra.m, algebra.n, algebra.blocks));
    return Check(algebra, view, answer, {workspace_.data()}).error();
  }

  bool has_positive_weights_alone() const {
    const bool has_metric = own.metric || (solver_.objective.is_metric && !own.weights);
    return !own.cost && !has_metric && own.is_valid(problem_, false, false) &&
           (own.weights || !solver_.objective.is_program);
  }

  bool is_projection() const {
    return has_positive_weights_alone() && !is_nearly_linear(problem_, own, view.weights);
  }

  // A projection's multipliers must also serve as the caller gets them, with no low parts. So they
  // pass shared/certificate.h but for its blur, and their terms stay within 1e8 of x and y.
  double projection_error_of(const ProgramAnswer<double>& answer) {
    const int n = problem_.n();
    inverse_weights_.resize(n);
    for (int j = 0; j < n; ++j) inverse_weights_[j] = 1 / view.weights[j];
    PointView<double> point = view;
    point.given_weights = problem_.to_given.data();
    point.inverse_weights = {inverse_weights_.data()};
    const double backward =
        kkt_error(algebra, point, answer.x, answer.multipliers, workspace_).backward;
    std::vector<double> loudest(algebra.blocks), sizes(algebra.blocks, kTiny);
    algebra.each_column(answer.multipliers, [&](int j, const Product<double>& pull) {
      const double root = std::sqrt(view.weights[j]), y = own.y[j];
      const double terms = column_terms(y, inverse_weights_[j] * pull.terms);
      const bool is_free =
          may_be_free(y + inverse_weights_[j] * pull.sum, terms, own.lower[j], own.upper[j]);
      algebra.raise_to(loudest[algebra.column_block(j)], is_free ? root * terms : 0);
      algebra.raise_to(sizes[algebra.column_block(j)],
                       root * larger(std::abs(answer.x[j]), is_free ? std::abs(y) : 0));
    });
    double inflation = 0;
    for (int k = 0; k < algebra.blocks; ++k) inflation = larger(inflation, loudest[k] / sizes[k]);
    return larger(backward, 0.1 * kRoundoff * inflation);
  }

  GivenPoint own;
  Algebra<double> algebra;
  ProgramView<double> view;
  std::vector<double> row_scales;

 private:
  void take_entries() {
    const Sparse& rows = problem_.rows;
    by_column_.resize(places_.size());
    for (std::size_t p = 0; p < places_.size(); ++p) by_column_[p] = own.entries[places_[p]];
    algebra.rows.own = own.entries, algebra.columns.own = by_column_.data();
    for (int i = 0; i < rows.lines(); ++i) {
      const double largest = largest_magnitude(own.entries + rows.start[i], rows.count(i));
      to_unit_[i] = row_scales[i] = 1 / power_near(largest);
    }
  }

  void take_metric() {
    const int n = problem_.n();
    couplings_.clear();
    for (int j = 0; j < n; ++j) {
      diagonal_[j] = own.metric[j * n + j];
      for (int k = 0; k < n; ++k) {
        if (k != j) couplings_.push_back(0.5 * own.metric[j * n + k] + 0.5 * own.metric[k * n + j]);
      }
    }
    view.couplings.own = couplings_.data();
  }

  const ProgramSolver& solver_;
  const Problem& problem_;
  const Given& given_;
  std::vector<double> diagonal_, zeros_, to_unit_, by_column_, couplings_, inverse_weights_,
      workspace_;
  std::vector<int> places_;
  bool has_judged_metric_ = false, is_convex_ = true;
};

using Units = ProgramUnits<Algebra<double>, ProgramView<double>>;

// Some consecutive points of the call, in units of their own.
class Slab {
 public:
  Slab(const ProgramSolver& solver, const ProgramCall& call, CallersProgram& caller, int first,
       int count, bool tames)
      : solver_(solver),
        layout_(solver.layout),
        call_(call),
        caller_(caller),
        first_(first),
        count_(count),
        m_(layout_.scaled.m()),
        n_(layout_.scaled.n()),
        outcomes_(count),
        is_tamed_(count),
        tames_(tames),
        breaks_ties_(!call.given.metric.data && !call.has_only_equalities &&
                     (call.given.weights.data || !solver.objective.is_metric)) {
    const auto table = [&](int width) { return tables_.zeros(count, width); };
    const auto if_given = [&](const Input& input, int width) {
      return input.data ? table(width) : PerPoint<double>{nullptr, 0};
    };
    for (auto* each : {&y_, &weights_, &cost_, &lower_, &upper_}) *each = table(n_);
    row_lower_ = table(m_), row_upper_ = table(m_), penalty_ = if_given(call.given.penalty, m_);
    entries_ = if_given(call.given.entries, layout_.scaled.rows.entries());
    couplings_ = if_given(call.given.metric, layout_.couplings.entries());
    units_ = table(2), coupling_scales_ = table(1).data;
    sizes_.assign(count, 1);
  }

  int solve() {
    for (int k = 0; k < count_; ++k) load(k);
    const std::vector<Outcome> loaded = outcomes_;
    const Programs found = solved(breaks_ties_);
    if (call_.has_only_equalities) settle_singular_faces(found);
    const std::optional<Programs> tie = break_ties(found);
    int left = 0;
    for (int k = 0; k < count_; ++k) {
      if (deliver(k, loaded[k] == kInvalid, found, tie)) continue;
      // The rows may force a mask open.
      left += is_tamed_[k] ? Slab(solver_, call_, caller_, first_ + k, 1, false).solve() : 1;
    }
    return left;
  }

 private:
  ScaledProgram scaled(int k) const {
    return {y_[k],     weights_[k],   cost_[k],      lower_[k],
            upper_[k], row_lower_[k], row_upper_[k], penalty_[k]};
  }

  static ProgramAnswer<double> answer_of(const Programs& programs, int k) {
    return {programs.points.x[k], programs.points.multipliers[k], programs.low_parts[k]};
  }

  // It also makes that point the caller's.
  Units units_of(int k) const {
    caller_.read(first_ + k);
    Units units(caller_.algebra, caller_.view, caller_.row_scales.data(),
                layout_.column_scales.data());
    units.length = units_[k][0], units.force = units_[k][1];
    return units;
  }

  GPUPROJ_VECTORIZED void load(int k) {
    Units units = units_of(k);
    outcomes_[k] = caller_.is_valid() ? kPending : kInvalid;
    if (outcomes_[k] == kInvalid) return;
    is_tamed_[k] = units.choose_units(tames_ && !caller_.is_projection());
    units.scale_into(scaled(k), breaks_ties_ ? call_.tol : 0);
    units_[k][0] = units.length, units_[k][1] = units.force;
    coupling_scales_[k] = units.coupling_scale();
    const Sparse& rows = layout_.scaled.rows;
    for (int i = 0; i < m_ && entries_.data; ++i) {
      for (int p = rows.start[i]; p < rows.start[i + 1]; ++p)
        entries_[k][p] = caller_.own.entries[p] * caller_.row_scales[i];
    }
    // The layout's own couplings are then the products of the columns' scales.
    for (int p = 0; p < couplings_.stride; ++p)
      couplings_[k][p] = caller_.view.couplings.own[p] * layout_.couplings.value[p];
  }

  // Solves the pending points into new tables. Those that fail go again with a precise factor.
  Programs solved(bool looks_for_ties) {
    Programs programs{{count_,
                       y_,
                       row_lower_,
                       row_upper_,
                       lower_,
                       upper_,
                       sizes_.data(),
                       tables_.zeros(count_, n_),
                       tables_.zeros(count_, m_),
                       outcomes_.data(),
                       {call_.out.counters[first_], kCounters},
                       entries_,
                       penalty_},
                      weights_,
                      cost_,
                      couplings_,
                      coupling_scales_,
                      tables_.zeros(count_, m_),
                      tables_.zeros(count_, 1).data,
                      tables_.zeros(count_, 1).data,
                      call_.has_only_equalities};
    std::fill_n(programs.errors, count_, kInfinity);
    run(programs, {call_.aim * call_.tol, looks_for_ties, false});
    if (solver_.structure.prices.fits_lanes && reopen_failures(programs))
      run(programs, {call_.aim * call_.tol, looks_for_ties, true});
    return programs;
  }

  bool reopen_failures(const Programs& programs) {
    for (int k = 0; k < count_; ++k) {
      if (outcomes_[k] == kFinished && !(programs.errors[k] <= call_.tol)) outcomes_[k] = kPending;
    }
    return std::count(outcomes_.begin(), outcomes_.end(), kPending);
  }

  void run(const Programs& programs, const ProgramRules& rules) const {
    const Structure& structure = solver_.structure;
    const Prices& prices = structure.prices;
    const LaneKernels& kernels = *solver_.lanes.wide;
    const double pending = std::count(outcomes_.begin(), outcomes_.end(), kPending);
    if (!pending || !prices.fits_memory) return;
    const double in_lanes = std::ceil(pending / kernels.lanes) * prices.interior_step;
    if (prices.fits_lanes && in_lanes <= pending * prices.lone_step)
      return kernels.programs(layout_, structure.panels(), programs, rules, call_.stop);
    const bool is_supernodal = prices.is_supernodal && !rules.is_precise;
    kernels.lone_programs(layout_, is_supernodal ? nullptr : &structure.panels(),
                          is_supernodal ? &structure.supernodes() : nullptr, programs, rules,
                          call_.stop);
  }

  void settle_singular_faces(const Programs& programs) {
    if (!reopen_failures(programs)) return;
    for (int k = 0; k < count_; ++k) {
      if (outcomes_[k] == kPending) add_ridge(caller_.algebra, scaled(k));
    }
    run(programs, {call_.aim * call_.tol, false, false});
  }

  std::optional<Programs> break_ties(const Programs& found) {
    bool has_any = false;
    for (int k = 0; k < count_ && breaks_ties_; ++k) {
      const bool has_tie = found.errors[k] <= call_.tol && found.ties[k] > kLeastTie;
      outcomes_[k] = has_tie ? kPending : kStalled;
      if (!has_tie) continue;
      units_of(k).pose_tie(scaled(k), answer_of(found, k));
      has_any = true;
    }
    return has_any ? std::optional(solved(false)) : std::nullopt;
  }

  bool deliver(int k, bool is_invalid, const Programs& found, const std::optional<Programs>& tie) {
    const Answers& answers = call_.out.answers;
    const std::ptrdiff_t point = first_ + k;
    const Units units = units_of(k);
    const ProgramAnswer<double> answer = answer_of(found, k);
    double error = found.errors[k];
    if (tie && tie->errors[k] <= call_.tol) units.adopt_tie(answer, answer_of(*tie, k));
    units.restore(answer);
    if (!call_.has_only_equalities && error < kInfinity)
      error = larger(error, caller_.error_of(answer));
    const bool is_projection = !is_invalid && !call_.has_only_equalities && caller_.is_projection();
    if (is_projection && error <= call_.tol)
      error = larger(error, caller_.projection_error_of(answer));
    if (is_invalid) {
      std::fill_n(answer.x, n_, std::numeric_limits<double>::quiet_NaN());
      std::fill_n(answer.multipliers, m_, std::numeric_limits<double>::quiet_NaN());
    }
    if (answers.is_single) {
      round_within(answer.x, caller_.own.lower, caller_.own.upper, n_,
                   static_cast<float*>(answers.x) + point * n_);
    } else {
      std::copy_n(answer.x, n_, static_cast<double*>(answers.x) + point * n_);
    }
    std::copy_n(answer.multipliers, m_, answers.multipliers + point * m_);
    answers.errors[point] = error;
    answers.status[point] = error <= call_.tol       ? Answers::kSolved
                            : is_invalid             ? Answers::kInvalidInput
                            : call_.stop.requested() ? Answers::kTimeLimit
                            : error < kNearlySolved  ? Answers::kInaccurate
                                                     : Answers::kIterationLimit;
    // A projection that fails here goes back to the routes.
    if (!(error <= call_.tol) && !is_invalid && !call_.has_only_equalities &&
        caller_.has_positive_weights_alone())
      answers.status[point] = Answers::kHandedOver;
    call_.out.stages[point] = is_invalid ? Stage::kNone : Stage::kProgram;
    return error <= call_.tol;
  }

  static constexpr double kNearlySolved = 1e-3;

  const ProgramSolver& solver_;
  const ProgramLayout& layout_;
  const ProgramCall& call_;
  CallersProgram& caller_;
  const int first_, count_, m_, n_;
  std::vector<Outcome> outcomes_;
  std::vector<char> is_tamed_;
  const bool tames_, breaks_ties_;
  Tables tables_;
  PerPoint<double> y_, weights_, cost_, lower_, upper_, row_lower_, row_upper_, penalty_;
  PerPoint<double> entries_, couplings_, units_;
  double* coupling_scales_;
  std::vector<double> sizes_;
};

}  // namespace

Sparse couplings_of(const SharedObjective& objective, const Terms& terms, int n) {
  if (objective.couplings.lines() && !terms.has_metric && !terms.has_weights)
    return objective.couplings;
  Sparse found;
  found.width = n;
  for (int j = 0; j < n; found.end_line(), ++j) {
    for (int k = 0; k < n && terms.has_metric; ++k) {
      if (k != j) found.push(k, 1);
    }
  }
  return found;
}

ProgramSolver::ProgramSolver(const Problem& problem, const SharedObjective& shared,
                             const Terms& terms, const Lanes& builds)
    : objective(shared),
      lanes(builds),
      layout(problem, couplings_of(shared, terms, problem.n()), terms.has_entries),
      structure(layout.system, layout.ordering, builds.wide->lanes) {}

double ProgramSolver::work_per_point() const {
  const Prices& prices = structure.prices;
  const double in_lanes = prices.fits_lanes ? prices.interior_step / lanes.wide->lanes : kInfinity;
  return kInteriorSteps * smaller(in_lanes, prices.lone_step);
}

int ProgramSolver::solve(const ProgramCall& call) const {
  const Given& given = call.given;
  const double values = 7.0 * (layout.scaled.m() + layout.scaled.n()) + given.entries.stride +
                        (given.metric.data ? layout.couplings.entries() : 0);
  const int step =
      lanes.wide->lanes * (1 + static_cast<int>(kSlabValues / values) / lanes.wide->lanes);
  CallersProgram caller(*this, given);
  int left = 0;
  for (int first = 0; first < given.count; first += step)
    left += Slab(*this, call, caller, first, smaller(step, given.count - first),
                 !layout.couplings.entries())
                .solve();
  return left;
}

GPUPROJ_VECTORIZED bool is_nearly_linear(const Problem& problem, const GivenPoint& given,
                                         const double* weights) {
  constexpr double kSlight = 1e-10, kClear = 1e-6, kMostReach = 1e6;
  const int n = problem.n();
  double least = weights ? kInfinity : 1, most = weights ? 0 : 1;
  for (int j = 0; j < n && weights; ++j)
    least = smaller(least, weights[j]), most = larger(most, weights[j]);
  const auto is_between = [&](double weight) {
    return kSlight * most < weight && weight < kClear * most;
  };
  if (least <= kSlight * most && (given.cost || std::none_of(weights, weights + n, is_between)))
    return true;
  if (!given.cost) return false;
  Typical reaches, lengths;
  for (int j = 0; j < n; ++j) {
    reaches.add(weights ? given.cost[j] / weights[j] : given.cost[j]);
    lengths.add(given.lower[j]), lengths.add(given.upper[j]), lengths.add(given.y[j]);
  }
  for (int i = 0; i < problem.m(); ++i) {
    lengths.add(given.row_lower[i] * problem.to_unit[i]);
    lengths.add(given.row_upper[i] * problem.to_unit[i]);
  }
  return reaches.or_else(0) > kMostReach * lengths.or_else(kInfinity);
}

}  // namespace gpuproj
