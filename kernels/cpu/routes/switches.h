// Ways to turn a kernel off, or to force one. Only benchmarks and tests change them, and only
// while no call runs. A plan reads most of them once, when it is made.
#pragma once

namespace gpuproj {

struct Switches {
  bool direct_kernels = true;
  bool short_rows = true;  // disjoint rows with a point to a lane
  bool shortlist = true;   // of a plain simplex
  bool table = true;
  bool programs = true;  // that a route may hand over
  bool special_routes = true;
  bool chains = true;
  bool dense = true;
  bool sparsa = true;
  bool condensed = true;
  bool lone_panels = true;
  bool conjugate_gradients = true;
  bool separator_tree = false;  // it loses: see docs/performance.md
  int leaf_entries = 6000;      // up to which small independent blocks share a route
  // A `Stage` that takes the pilot's place, with only the finisher behind it.
  int forced_method = 0;
  double forced_steps = 0;
};

inline Switches switches;

}  // namespace gpuproj
