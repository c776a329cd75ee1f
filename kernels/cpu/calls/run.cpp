#include "cpu/calls/run.h"

#include <string_view>

#include "cpu/calls/reduced_chunk.h"
#include "cpu/routes/switches.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

bool is_unsolved(Answers::Status status) { return status != Answers::kSolved; }

// With positive weights, a cost only moves y. Any other weight leaves a point that is not valid.
Input with_cost_in_y(const Plan& plan, const Given& given, Tables& tables) {
  const int n = plan.problem.n();
  const PerPoint<double> moved = tables.zeros(given.count, n);
  const double* const shared =
      plan.objective.weights.empty() ? nullptr : plan.objective.weights.data();
  std::vector<double> workspace[3];
  for (int point = 0; point < given.count; ++point) {
    const double *const y = given.y.read(point, n, workspace[0]),
                        *const cost = given.cost.read(point, n, workspace[1]),
                        *const weights = given.weights.data
                                             ? given.weights.read(point, n, workspace[2])
                                             : shared;
    double* const out = moved[point];
    for (int j = 0; j < n; ++j) out[j] = y[j] - (weights ? cost[j] / weights[j] : cost[j]);
  }
  return {moved.data, n};
}

}  // namespace

Run::Run(Plan& plan, const CallRules& rules, Stop& stop)
    : plan_(plan),
      rules_(rules),
      stop_(stop),
      direct_(plan.direct_for(rules)),
      is_program_(plan.objective.is_program || (plan.terms.has_metric && !direct_)) {}

void Run::follow(std::shared_ptr<Course> course) {
  course->route();
  course_ = std::move(course);
  memory_ = course_->take_memory();
}

double Run::work_per_point() const {
  if (is_program_) return plan_.programs().work_per_point();
  if (direct_) return 0;
  return memory_.work_per_point > 0 ? memory_.work_per_point : course_->route().estimated_work;
}

bool Run::is_one_chunk(const ChunkLimits& limits) const {
  const double count = rules_.count;
  if (count * (plan_.problem.m() + plan_.problem.n()) > limits.values) return count == 1;
  if (count <= larger(pilot_points(), 1)) return true;
  if (pilot_points() && work_per_point() == 0) return false;
  return count * (direct_ ? plan_.expected_work(rules_) : work_per_point()) <= limits.work;
}

int Run::solve_alone(const Given& given, bool is_warm, bool is_pilot, const Outputs& out,
                     Timeline& timeline) {
  return solve({given, is_warm, out, timeline, is_pilot}, memory_);
}

int Run::solve_in_turn(const Given& given, bool is_warm, int turn, const Outputs& out,
                       Timeline& timeline) {
  Memory memory = memory_;
  const int left = solve({given, is_warm, out, timeline}, memory);
  const std::lock_guard<std::mutex> lock(latest_guard_);
  if (turn > latest_turn_) latest_turn_ = turn, std::swap(latest_, memory);
  return left;
}

int Run::retry(const Given& given, bool is_warm, Care care, double aim_share, const Outputs& out,
               Timeline& timeline) const {
  Memory fresh;
  return solve_on(*course_for_retry(given, care), {given, is_warm, out, timeline, false, aim_share},
                  fresh);
}

void Run::finish() {
  if (!course_) return;
  if (latest_turn_ >= 0) memory_ = std::move(latest_);
  if (const double work = work_per_point(); work > 0) plan_.counted_work = work;
  course_->give_back(std::move(memory_));
  course_ = nullptr;
}

int Run::solve(const Attempt& attempt, Memory& memory) const {
  if (stop_.requested()) return leave(attempt.given, attempt.out.answers);
  if (is_program_) return solve_programs(attempt.given, false, attempt.out, attempt.timeline);
  Tables tables;
  Given moved = attempt.given;
  if (moved.cost.data) moved.y = with_cost_in_y(plan_, moved, tables), moved.cost = {};
  const Attempt projection{moved,
                           attempt.is_warm,
                           attempt.out,
                           attempt.timeline,
                           attempt.is_pilot,
                           attempt.aim_share,
                           &attempt.given};
  const int left = direct_ ? sweep(projection) : solve_on(*course_, projection, memory);
  if (!left) return 0;
  const Leftovers rest(plan_.problem, attempt.given, attempt.out, [&](Answers::Status status) {
    if (plan_.terms.has_metric) return is_unsolved(status);
    return status == Answers::kHandedOver ||
           (status == Answers::kInvalidInput && (plan_.terms.has_weights || plan_.terms.has_cost));
  });
  if (!rest.given.count) return left;
  int still = solve_programs(rest.given, false, rest.out, attempt.timeline);
  if (still && !plan_.terms.has_metric && !plan_.terms.has_cost) {
    const Leftovers returned(plan_.problem, rest.given, rest.out, [&](Answers::Status status) {
      return status == Answers::kHandedOver;
    });
    still -= returned.given.count;
    if (returned.given.count)
      still +=
          retry(returned.given, attempt.is_warm, Care::kUsual, 1, returned.out, attempt.timeline);
    returned.copy_back();
  }
  rest.copy_back();
  return left - rest.given.count + still;
}

int Run::solve_programs(const Given& given, bool has_only_equalities, const Outputs& out,
                        Timeline& timeline) const {
  const int left =
      plan_.programs().solve({given, rules_.tol, rules_.aim, has_only_equalities, out, stop_});
  timeline.add(Stage::kProgram);
  return left;
}

void Run::withhold_programs(const Given& given, Outcome* outcomes) const {
  const std::vector<double>& shared = plan_.objective.weights;
  GivenPoint own;
  bool is_program = false;
  for (int point = 0; point < given.count; ++point) {
    if (point == 0 || given.weights.stride || given.cost.data) {
      own.read(given, plan_.problem, point);
      is_program = is_nearly_linear(plan_.problem, own,
                                    own.weights || shared.empty() ? own.weights : shared.data());
    }
    if (is_program) outcomes[point] = kHandedOver;
  }
}

int Run::sweep(const Attempt& attempt) const {
  const Given& given = attempt.given;
  const Outputs& out = attempt.out;
  int left =
      direct_->solve(plan_.lanes, plan_.problem,
                     {given, plan_.shared_weights(), rules_.tol, out.answers, out.counters, stop_});
  std::fill_n(out.stages, given.count, direct_->stage);
  attempt.timeline.add(direct_->stage);
  // No route takes a metric.
  if (!left || plan_.terms.has_metric) return left;
  const Leftovers rest(plan_.problem, given, out, is_unsolved);
  const Leftovers whole(plan_.problem, *attempt.with_cost, out, is_unsolved);
  Memory fresh;
  left = stop_.requested() ? leave(rest.given, rest.out.answers)
                           : solve_on(*course_for_retry(given, Care::kUsual),
                                      {rest.given, attempt.is_warm, rest.out, attempt.timeline,
                                       false, 1, &whole.given},
                                      fresh);
  rest.copy_back();
  return left;
}

// Behind a direct kernel, the course must not depend on which chunk comes first.
std::shared_ptr<Course> Run::course_for_retry(const Given& given, Care care) const {
  if (course_ && care == Care::kUsual) return course_;
  return plan_.course_for(given.own_sides & 3 || given.penalty.data, given.own_sides >> 2, care);
}

int Run::solve_on(const Course& course, const Attempt& attempt, Memory& memory) const {
  const Outputs& out = attempt.out;
  const ReducedChunk chunk(plan_.problem, attempt.given, course.reduction, rules_.floor_share,
                           out.counters);
  const bool may_hand_over = attempt.with_cost && rules_.adapts && switches.programs;
  const std::function<double()> program_work = [&] { return plan_.programs().work_per_point(); };
  // A good start, or a closed form, copes with any positive weights.
  const bool may_crawl = !attempt.is_warm && std::string_view(course.route().name) != "chains";
  if (may_hand_over && plan_.may_have_programs() && (may_crawl || attempt.with_cost->cost.data))
    withhold_programs(*attempt.with_cost, chunk.points.outcome);
  attempt.timeline.add(Stage::kReduce);
  const Work work{chunk.points,
                  out.stages,
                  attempt.aim_share * rules_.aim * rules_.tol,
                  attempt.is_warm,
                  attempt.is_pilot,
                  plan_.lanes,
                  &rules_,
                  &stop_,
                  &attempt.timeline,
                  may_hand_over ? &program_work : nullptr};
  if (work.pending()) course.route().solve(work, memory);
  const int left = chunk.deliver(plan_.lanes, rules_.tol, rules_.counts_blur, out.answers);
  for (int point = 0; point < chunk.points.count && left; ++point) {
    if (chunk.points.outcome[point] == kPending) out.stages[point] = Stage::kNone;
  }
  attempt.timeline.add(Stage::kCertify);
  return left;
}

// Time is up. Even the certificate would take too long, over a large batch.
int Run::leave(const Given& given, const Answers& answers) const {
  const std::ptrdiff_t m = plan_.problem.m(), n = plan_.problem.n();
  const double not_a_number = std::numeric_limits<double>::quiet_NaN();
  std::vector<double> scratch(n);
  GivenPoint own;
  for (int point = 0; point < given.count; ++point) {
    own.read(given, plan_.problem, point);
    const bool is_valid = own.is_valid_program(plan_.problem) &&
                          (!own.metric || largest_magnitude(own.metric, n * n) < kInfinity);
    double* const x =
        answers.is_single ? scratch.data() : static_cast<double*>(answers.x) + point * n;
    for (int j = 0; j < n; ++j)
      x[j] = is_valid ? clip(own.y[j], own.lower[j], own.upper[j]) : not_a_number;
    if (answers.is_single)
      round_within(x, own.lower, own.upper, n, static_cast<float*>(answers.x) + point * n);
    std::fill_n(answers.multipliers + point * m, m, is_valid ? 0 : not_a_number);
    answers.errors[point] = kInfinity;
    answers.status[point] = is_valid ? Answers::kTimeLimit : Answers::kInvalidInput;
  }
  return given.count;
}

}  // namespace gpuproj
