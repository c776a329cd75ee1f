// A polyhedron, prepared for the CPU. Every call runs its plan, by way of run.h: a first one, a
// repeated one, and each chunk of a large one. Threads may share it.
#pragma once

#include <array>
#include <atomic>

#include "cpu/calls/direct.h"
#include "cpu/calls/program_solver.h"
#include "cpu/reduction/reduction.h"

namespace gpuproj {

class Plan;

// One presolve of the polyhedron, with the route for what is left, and what that has learned.
class Course : public std::enable_shared_from_this<Course> {
 public:
  Course(const Plan& plan, Varying varying, Care care);

  // It is made when first needed, since a GPU needs only the reduction.
  const Route& route() const;
  // A call takes a memory for itself, and gives it back. Calls at one time so get one each.
  Memory take_memory();
  void give_back(Memory memory);

  const Varying varying;
  const Reduction reduction;

 private:
  const Plan& plan_;
  const Care care_;
  mutable std::once_flag has_route_;
  mutable OwnedRoute route_;
  std::vector<Memory> memories_;
};

class Plan {
 public:
  Plan(const Problem& problem, Bounds bounds, SharedObjective objective, Terms terms, Lanes lanes);

  bool has_direct_kernel() const { return direct_.has_value(); }
  // Null where the call should take a route.
  const Direct* direct_for(const CallRules& call) const {
    return direct_ && direct_->suits(call) ? &*direct_ : nullptr;
  }
  // For a point of that call. It sets nothing up, so before the first call it is only a guess.
  double expected_work(const CallRules& call) const;

  // With all of presolve that holds whatever a call does to the bounds on those axes.
  std::shared_ptr<Course> course_for(bool rows_vary, bool columns_vary, Care care = Care::kUsual);
  // The latest course for calls that replace only some bounds. It may be null.
  std::shared_ptr<Course> partial_course() const;
  // Makes the next of those.
  std::shared_ptr<Course> widen_course(Varying varying);

  // Whether a call's points may be nearly linear programs by their terms.
  bool may_have_programs() const {
    return terms.has_weights || terms.has_metric || terms.has_cost || !objective.weights.empty();
  }
  // It is made when first needed.
  const ProgramSolver& programs() const;

  const double* shared_weights() const {
    return inverse_weights.empty() ? nullptr : inverse_weights.data();
  }

  const Problem& problem;
  const Bounds bounds;
  const SharedObjective objective;
  const std::vector<double> inverse_weights;  // empty unless all calls share weights
  const Terms terms;
  const Lanes lanes;
  std::atomic<double> counted_work{0};  // for a point of the latest call that took a route
  std::atomic<int> courses_made{0};

 private:
  struct Lazy {
    std::once_flag is_made;
    std::shared_ptr<Course> course;
  };

  const std::optional<Direct> direct_;
  mutable std::once_flag has_programs_;
  mutable std::optional<ProgramSolver> programs_;
  std::array<Lazy, 6> courses_;  // four for the axes that vary, and two with more care
  std::shared_ptr<Course> partial_;
  int widenings_ = 0;
};

// Finds the course for a call, from the bounds and penalties in which it differs from the plan's.
class Survey {
 public:
  explicit Survey(Plan& plan) : plan_(plan), course_(plan.partial_course()) {}

  // Looks at a chunk of the call. Returns whether further chunks could still matter.
  bool notice(const Given& given);
  std::shared_ptr<Course> course();

 private:
  const Varying* known() const {
    return is_wider_ ? &wider_ : course_ ? &course_->varying : nullptr;
  }
  bool notice_table(const Input& table, int count, bool is_by_row, const double* usual);

  Plan& plan_;
  const std::shared_ptr<Course> course_;
  Varying wider_;
  bool is_wider_ = false;
};

}  // namespace gpuproj
