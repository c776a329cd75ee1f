#include "cpu/calls/run.h"

#include <cstring>

#include "cpu/calls/reduced_chunk.h"
#include "cpu/routes/tables.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

// The unsolved points of a chunk, as a chunk of their own with room for its results.
class Leftovers {
 public:
  Leftovers(const Problem& problem, const Given& whole, const Outputs& results)
      : given(whole),
        whole_(results),
        m_(problem.m()),
        x_bytes_(problem.n() * (results.answers.is_single ? 4 : 8)) {
    for (int point = 0; point < whole.count; ++point) {
      if (results.answers.status[point] != Answers::kSolved) points_.push_back(point);
    }
    const int count = given.count = static_cast<int>(points_.size());
    std::vector<double> scratch;
    for (const Given::Field& field : Given::kFields) {
      const Input& source = whole.*field.input;
      if (!source.data || !source.stride) continue;
      const int width = static_cast<int>(source.stride);
      const PerPoint<double> table = tables_.zeros(count, width);
      for (int at = 0; at < count; ++at)
        std::copy_n(source.read(points_[at], width, scratch), width, table[at]);
      given.*field.input = {table.data, width};
    }
    statuses_.assign(count, Answers::kTimeLimit);
    stages_.resize(count);
    counters_.resize(count * kCounters);
    out.answers = {tables_.zeros(count, problem.n()).data, results.answers.is_single,
                   tables_.zeros(count, m_).data, tables_.zeros(count, 1).data, statuses_.data()};
    out.stages = stages_.data();
    out.counters = {counters_.data(), kCounters};
  }

  void copy_back() const {
    const Answers &own = out.answers, &all = whole_.answers;
    for (int at = 0; at < given.count; ++at) {
      const int point = points_[at];
      std::memcpy(static_cast<char*>(all.x) + point * x_bytes_,
                  static_cast<char*>(own.x) + at * x_bytes_, x_bytes_);
      std::copy_n(own.multipliers + at * m_, m_, all.multipliers + point * m_);
      all.errors[point] = own.errors[at];
      all.status[point] = own.status[at];
      whole_.stages[point] = stages_[at];
      for (int k = 0; k < kCounters; ++k) whole_.counters[point][k] += out.counters[at][k];
    }
  }

  Given given;
  Outputs out;

 private:
  const Outputs& whole_;
  const std::ptrdiff_t m_, x_bytes_;
  Tables tables_;
  std::vector<int> points_;
  std::vector<Answers::Status> statuses_;
  std::vector<Stage> stages_;
  std::vector<std::int32_t> counters_;
};

}  // namespace

Run::Run(Plan& plan, const CallRules& rules, Stop& stop)
    : plan_(plan), rules_(rules), stop_(stop), direct_(plan.direct_for(rules)) {}

void Run::follow(std::shared_ptr<Course> course) {
  course->route();
  course_ = std::move(course);
  memory_ = course_->take_memory();
}

double Run::work_per_point() const {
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
  return direct_ ? sweep(attempt) : solve_on(*course_, attempt, memory);
}

int Run::sweep(const Attempt& attempt) const {
  const Given& given = attempt.given;
  const Outputs& out = attempt.out;
  int left =
      direct_->solve(plan_.lanes, plan_.problem,
                     {given, plan_.shared_weights(), rules_.tol, out.answers, out.counters, stop_});
  std::fill_n(out.stages, given.count, direct_->stage);
  attempt.timeline.add(direct_->stage);
  // No route takes a metric: see gpuproj/_pipeline/transforms.
  if (!left || plan_.terms.has_metric) return left;
  const Leftovers rest(plan_.problem, given, out);
  left = stop_.requested()
             ? leave(rest.given, rest.out.answers)
             : retry(rest.given, attempt.is_warm, Care::kUsual, 1, rest.out, attempt.timeline);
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
  attempt.timeline.add(Stage::kReduce);
  const Work work{chunk.points,    out.stages,       attempt.aim_share * rules_.aim * rules_.tol,
                  attempt.is_warm, attempt.is_pilot, plan_.lanes,
                  &rules_,         &stop_,           &attempt.timeline};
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
    const bool has_finite_weights = !own.weights || largest_magnitude(own.weights, n) < kInfinity;
    own.weights = nullptr;  // zeros are for Python to judge
    const bool is_valid = has_finite_weights && own.is_valid(plan_.problem, true, true) &&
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
