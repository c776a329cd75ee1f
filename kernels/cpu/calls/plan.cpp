#include "cpu/calls/plan.h"

#include <pthread.h>

#include <cstring>

#include "cpu/base/vectorized.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

constexpr double kDirectPasses = 2, kTablePasses = 6, kRoutePasses = 50;  // of a point
// Masks may mark other variables in every call. After so many courses, all count as varying.
constexpr int kMostWidenings = 3;

// It guards a few assignments in all plans. A fork waits for it, so that a child finds it open.
std::mutex handover;
[[maybe_unused]] const int kHoldsForks =
    pthread_atfork([] { handover.lock(); }, [] { handover.unlock(); }, [] { handover.unlock(); });

Varying uniform(const Problem& problem, bool rows_vary, bool columns_vary) {
  return {std::vector<char>(problem.m(), rows_vary), std::vector<char>(problem.n(), columns_vary)};
}

std::vector<double> inverses_of(std::vector<double> values) {
  for (double& each : values) each = 1 / each;
  return values;
}

// `usual` and `marks` may be null, for infinities and for none.
GPUPROJ_VECTORIZED bool differs_unmarked(const double* own, const double* usual, const char* marks,
                                         int width) {
  long found = 0;
#pragma omp simd reduction(+ : found)
  for (int k = 0; k < width; ++k)
    found += (as_bound(own[k]) != (usual ? usual[k] : kInfinity)) & !(marks && marks[k]);
  return found > 0;
}

}  // namespace

Course::Course(const Plan& plan, Varying marks, Care care)
    : varying(std::move(marks)),
      // With a matrix for each point, presolve can conclude nothing at all.
      reduction(plan.problem, plan.bounds, plan.inverse_weights,
                plan.terms.has_entries ? uniform(plan.problem, true, true) : varying),
      plan_(plan),
      care_(care) {}

const Route& Course::route() const {
  std::call_once(has_route_, [&] {
    const Bounds& bounds = reduction.bounds;
    std::vector<char> is_bounded(reduction.problem.n());
    for (int j : reduction.varying_columns())
      is_bounded[j] = !plan_.terms.has_entries || varying.columns[j];
    for (int j = 0; j < reduction.problem.n(); ++j)
      is_bounded[j] |= bounds.lower[j] > -kInfinity || bounds.upper[j] < kInfinity;
    const Rows rows{reduction.problem, bounds, std::move(is_bounded), plan_.lanes.wide->lanes};
    route_ = choose_route(rows, plan_.terms, care_);
  });
  return *route_;
}

Memory Course::take_memory() {
  const std::lock_guard<std::mutex> lock(handover);
  if (memories_.empty()) return {};
  Memory memory = std::move(memories_.back());
  memories_.pop_back();
  return memory;
}

void Course::give_back(Memory memory) {
  const std::lock_guard<std::mutex> lock(handover);
  memories_.push_back(std::move(memory));
}

Plan::Plan(const Problem& given, Bounds given_bounds, SharedObjective shared, Terms brought,
           Lanes builds)
    : problem(given),
      bounds(std::move(given_bounds)),
      objective(std::move(shared)),
      inverse_weights(inverses_of(objective.weights)),
      terms(brought),
      lanes(builds),
      direct_(objective.is_program
                  ? std::nullopt
                  : choose_direct(problem, bounds, terms, !inverse_weights.empty())) {}

const ProgramSolver& Plan::programs() const {
  std::call_once(has_programs_, [&] { programs_.emplace(problem, objective, terms, lanes); });
  return *programs_;
}

double Plan::expected_work(const CallRules& call) const {
  const double size =
      1.0 * problem.m() + problem.n() + problem.rows.entries() + objective.couplings.entries();
  if (const Direct* direct = direct_for(call))
    return size * (direct->stage == Stage::kSmall ? problem.n() / 2.0
                   : direct->table                ? kTablePasses
                                                  : kDirectPasses);
  const double counted = counted_work;
  return counted > 0 ? counted : size * kRoutePasses;
}

std::shared_ptr<Course> Plan::course_for(bool rows_vary, bool columns_vary, Care care) {
  if (care != Care::kUsual) rows_vary = columns_vary = true;
  Lazy& own = courses_[2 * rows_vary + columns_vary + static_cast<int>(care)];
  std::call_once(own.is_made, [&] {
    own.course = std::make_shared<Course>(*this, uniform(problem, rows_vary, columns_vary), care);
    ++courses_made;
  });
  return own.course;
}

std::shared_ptr<Course> Plan::partial_course() const {
  const std::lock_guard<std::mutex> lock(handover);
  return partial_;
}

std::shared_ptr<Course> Plan::widen_course(Varying varying) {
  std::unique_lock<std::mutex> lock(handover);
  const bool gives_up = ++widenings_ >= kMostWidenings;
  lock.unlock();
  const auto has_any = [](const std::vector<char>& marks) {
    return std::count(marks.begin(), marks.end(), 1) > 0;
  };
  const std::shared_ptr<Course> made =
      gives_up
          ? course_for(has_any(varying.rows), has_any(varying.columns))
          : (++courses_made, std::make_shared<Course>(*this, std::move(varying), Care::kUsual));
  std::shared_ptr<Course> earlier = made;
  lock.lock();
  partial_.swap(earlier);
  lock.unlock();
  return made;
}

bool Survey::notice(const Given& given) {
  const auto usual = plan_.bounds.sides();
  bool is_open = given.penalty.data && notice_table(given.penalty, given.count, true, nullptr);
  for (int side = 0; side < 4; ++side) {
    if (given.own_sides >> side & 1)
      is_open |=
          notice_table(given.*Given::kSides[side], given.count, side < 2, usual[side]->data());
  }
  return is_open;
}

bool Survey::notice_table(const Input& table, int count, bool is_by_row, const double* usual) {
  const int width = is_by_row ? plan_.problem.m() : plan_.problem.n();
  const auto marks = [&] {
    return !known() ? nullptr : (is_by_row ? known()->rows : known()->columns).data();
  };
  const auto is_full = [&] { return width == 0 || (marks() && !std::memchr(marks(), 0, width)); };
  if (is_full()) return false;
  std::vector<double> scratch;
  for (int point = 0; point < (table.stride ? count : 1); ++point) {
    const double* const own = table.read(point, width, scratch);
    if (!differs_unmarked(own, usual, marks(), width)) continue;
    if (!is_wider_) wider_ = course_ ? course_->varying : uniform(plan_.problem, false, false);
    is_wider_ = true;
    for (int k = 0; k < width; ++k)
      (is_by_row ? wider_.rows : wider_.columns)[k] |=
          as_bound(own[k]) != (usual ? usual[k] : kInfinity);
    if (is_full()) return false;
  }
  return table.stride;
}

std::shared_ptr<Course> Survey::course() {
  if (is_wider_) return plan_.widen_course(wider_);
  return course_ ? course_ : plan_.course_for(false, false);
}

}  // namespace gpuproj
