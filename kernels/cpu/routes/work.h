// The points of a chunk in a reduced problem, and how far each has come.
#pragma once

#include <algorithm>
#include <functional>
#include <utility>

#include "cpu/routes/lane_kernels.h"

namespace gpuproj {

// Mirrored by gpuproj/_call/stats.py. No point ends in the last three.
enum class Stage : std::int8_t {
  kNone,
  kBox,
  kDisjointRows,
  kChains,
  kDense,
  kDevice,
  kSparsa,
  kSharedFace,
  kInterior,
  kNewton,
  kFinisher,
  kSmall,
  kCondensed,
  kTable,
  kProgram,
  kReduce,
  kCertify,
  kPrepare
};

// That of the route or the direct kernel which is just this stage.
inline const char* name_of(Stage stage) {
  return stage == Stage::kBox            ? "box"
         : stage == Stage::kDisjointRows ? "disjoint_rows"
         : stage == Stage::kChains       ? "chains"
         : stage == Stage::kTable        ? "table"
         : stage == Stage::kDense        ? "dense"
                                         : "small";
}

// What holds for all chunks of a call. gpuproj/_call/call.py explains the settings.
struct CallRules {
  static constexpr double kExpectedCalls = 8;  // of a projector

  void describe(int points, bool brings_bounds, bool brings_start, bool is_last_call) {
    count = points, has_own_bounds = brings_bounds, has_start = brings_start,
    is_last = is_last_call;
    horizon = count * (is_last ? 1 : kExpectedCalls);
  }

  double tol, aim;
  double floor_share = 1, most_steps = kInfinity;
  bool counts_blur = true, adapts = true;
  int count = 0;
  bool has_own_bounds = false, has_start = false, is_last = false;
  double horizon = 0;  // the points to expect, over which work on the first ones may pay off
};

// What one thread has done, each span from the end of the last.
class Timeline {
 public:
  struct Span {
    double stage, start, end, work;
  };

  Timeline() { spans_.reserve(8); }

  void add(Stage stage, double work = 0) {
    const double start = std::exchange(clock_, now());
    spans_.push_back({static_cast<double>(stage), start, clock_, work});
  }

  const std::vector<Span>& spans() const { return spans_; }

 private:
  double clock_ = now();
  std::vector<Span> spans_;
};

struct Work {
  // The number of pending points among the first few, or among all.
  int pending(int head = INT32_MAX) const {
    const Outcome* const first = points.outcome;
    return static_cast<int>(std::count(first, first + std::clamp(head, 0, points.count), kPending));
  }

  // The length of the head that holds so many pending points, or all that there are.
  int reach(int wanted) const {
    int head = 0;
    for (int point = 0; point < points.count && wanted > 0; ++point) {
      if (points.outcome[point] == kPending) head = point + 1, --wanted;
    }
    return head;
  }

  Points head(int count) const {
    Points head = points;
    head.count = std::clamp(count, 0, points.count);
    return head;
  }

  void hand_over(int head = INT32_MAX) const {
    std::replace(points.outcome, points.outcome + std::min(head, points.count), kPending,
                 kHandedOver);
  }

  // Puts the time and the points settled since the last credit down to `stage`.
  void credit(Stage stage, double spent = 0) const {
    for (int point = 0; point < points.count; ++point) {
      const Outcome outcome = points.outcome[point];
      if (outcome != kPending && outcome < kInvalid && stages[point] == Stage::kNone)
        stages[point] = stage;
    }
    timeline->add(stage, spent);
  }

  Points points;
  Stage* stages;
  double tolerance;
  bool is_warm;  // whether the points' starts are better than what a neighbour would offer
  bool starts_with_pilot;  // whether it opens a large call, for which the method is chosen anew
  Lanes lanes;
  const CallRules* rules;
  Stop* stop;
  Timeline* timeline;
  // What a point would cost once `kHandedOver`. It is null where that is not allowed.
  const std::function<double()>* program_work = nullptr;
};

}  // namespace gpuproj
