// The exact search of Algorithm 7.2, step 2: over the breakpoints of a path on which a multiplier
// stays at zero, or at its penalty, once it gets there.
#pragma once

#include <vector>

#include "cpu/methods/finisher/iterate.h"

namespace gpuproj {

class LineSearch {
 public:
  struct Options {
    double shift;    // the weight of the proximal term, centred on the iterate
    double longest;  // the step at which to give up
    bool relaxed;    // whether a free column may pass its bounds, as in L(., B)
  };

  explicit LineSearch(const Problem& problem);

  // Forms A'direction, and the slope and curvatures at step 0.
  void aim(const Iterate& iterate, const std::vector<double>& direction,
           const std::vector<double>& gradient, Effort& effort);
  // Moves the iterate and its face to the maximizer.
  void advance(Iterate& iterate, const Options& options, Effort& effort);

  double slope = 0;
  double curvature = 0;  // of the free columns alone
  double length = 0;     // the direction's squared norm
  int breakpoints_passed = 0;
  double step_taken = 0;

 private:
  struct Breakpoint {
    double step;
    int index;  // a column, or ~row
    bool operator<(const Breakpoint& other) const { return step > other.step; }
  };

  struct Dropped {
    int row;
    double direction, stop;
  };

  void collect_breakpoints(const Iterate& iterate, const Options& options);
  double column_breakpoint(const Iterate& iterate, int j, const Options& options) const;
  void schedule_column(const Iterate& iterate, int j, const Options& options);
  void cross_column(Iterate& iterate, int j, const Options& options);
  void drop_row(Iterate& iterate, int i, double step, const Options& options);
  void take(Iterate& iterate, double step, Effort& effort);

  std::vector<double> direction_, pull_;
  std::vector<double> offset_;  // what the dropped rows have added to `unclipped`
  std::vector<Breakpoint> heap_;
  std::vector<Dropped> dropped_;
  std::vector<int> moving_;  // the rows where the direction is not zero
  int moving_count_ = 0;
  std::vector<State> end_states_;
};

}  // namespace gpuproj
