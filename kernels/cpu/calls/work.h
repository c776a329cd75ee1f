// The points of a chunk in a reduced problem, and how far each has come.
#pragma once

#include <algorithm>

#include "cpu/calls/lane_kernels.h"

namespace gpuproj {

// Mirrored by gpuproj/_call/stats.py. No point ends in the last two.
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
  kReduce,
  kCertify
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
  int pending(int head) const {
    const Outcome* const first = points.outcome;
    return static_cast<int>(std::count(first, first + std::clamp(head, 0, points.count), kPending));
  }

  Points head(int count) const {
    Points head = points;
    head.count = std::clamp(count, 0, points.count);
    return head;
  }

  // Puts the time and the points settled since the last credit down to `stage`.
  void credit(Stage stage, double spent = 0) const {
    for (int point = 0; point < points.count; ++point) {
      const Outcome outcome = points.outcome[point];
      if (outcome != kPending && outcome != kInvalid && stages[point] == Stage::kNone)
        stages[point] = stage;
    }
    timeline->add(stage, spent);
  }

  Points points;
  Stage* stages;
  double tolerance;
  bool is_warm;  // whether the points' starts are better than what a neighbour would offer
  Lanes lanes;
  Stop* stop;
  Timeline* timeline;
  double most_steps = kInfinity;  // of the finisher on one point, beside its own limit
};

}  // namespace gpuproj
