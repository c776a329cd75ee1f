// One call's way through its plan. A chunk goes to a direct kernel, or else is reduced, solved by
// the route, and then restored, certified and rounded.
#pragma once

#include "cpu/calls/plan.h"

namespace gpuproj {

// Up to which a call is one chunk.
struct ChunkLimits {
  double work, values;
};

class Run {
 public:
  Run(Plan& plan, const CallRules& rules, Stop& stop);

  bool is_direct() const { return direct_; }
  // A call that takes a route needs a course before anything else.
  bool needs_course() const { return takes_route() && !course_; }
  void follow(std::shared_ptr<Course> course);

  const char* route_name() const {
    return takes_route() ? course_->route().name : direct_ ? name_of(direct_->stage) : "program";
  }
  bool calls_blas() const { return takes_route() && course_->route().calls_blas; }
  // Whether threads could not share the call.
  bool is_one_chunk(const ChunkLimits& limits) const;
  // The points of a larger call that must run alone, before its other chunks.
  int pilot_points() const { return takes_route() ? course_->route().pilot_points : 0; }
  // Zero where the route has neither counted nor estimated any.
  double work_per_point() const;

  // Each returns the number of points that it leaves unsolved. The points of a warm chunk have
  // starts that are better than what a neighbour would offer.

  // For a chunk that runs alone, and so may change what the route has learned.
  int solve_alone(const Given& given, bool is_warm, bool is_pilot, const Outputs& out,
                  Timeline& timeline);
  // For the chunks that follow, from any thread. Each starts from a copy of what has been learned,
  // so the answers depend on neither the number of threads nor their timing.
  int solve_in_turn(const Given& given, bool is_warm, int turn, const Outputs& out,
                    Timeline& timeline);
  // For points that have failed the certificate. It starts afresh, and aims at a share of the usual
  // error.
  int retry(const Given& given, bool is_warm, Care care, double aim_share, const Outputs& out,
            Timeline& timeline) const;

  // By the method of shared/program, whatever their weights.
  int solve_programs(const Given& given, bool has_only_equalities, const Outputs& out,
                     Timeline& timeline) const;

  // Leaves what the last chunk has learned to later calls.
  void finish();

 private:
  struct Attempt {
    const Given& given;
    bool is_warm;
    const Outputs& out;
    Timeline& timeline;
    bool is_pilot = false;
    double aim_share = 1;
    const Given* with_cost = nullptr;  // the points before that went into y, on a first try
  };

  bool takes_route() const { return !direct_ && !is_program_; }
  void withhold_programs(const Given& given, Outcome* outcomes) const;
  int solve(const Attempt& attempt, Memory& memory) const;
  int sweep(const Attempt& attempt) const;
  int solve_on(const Course& course, const Attempt& attempt, Memory& memory) const;
  int leave(const Given& given, const Answers& answers) const;
  std::shared_ptr<Course> course_for_retry(const Given& given, Care care) const;

  Plan& plan_;
  const CallRules rules_;
  Stop& stop_;
  const Direct* const direct_;
  const bool is_program_;
  std::shared_ptr<Course> course_;
  Memory memory_;
  std::mutex latest_guard_;
  Memory latest_;
  int latest_turn_ = -1;
};

}  // namespace gpuproj
