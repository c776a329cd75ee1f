// The kernels that run one point to a SIMD lane, built once for each instruction set.
#pragma once

#include <string>
#include <vector>

#include "cpu/base/problem.h"
#include "cpu/base/stop.h"
#include "cpu/certificate/certifier.h"
#include "cpu/certificate/sweep.h"
#include "cpu/faces/faces.h"
#include "cpu/factor/panels.h"
#include "cpu/factor/supernodes.h"
#include "cpu/methods/condensed/contest.h"
#include "cpu/methods/rules.h"

namespace gpuproj {

struct ProgramLayout;
struct Programs;
struct ProgramRules;

struct LaneKernels {
  const char* name;
  int lanes;
  // Finishes the points that converge within about `budget` steps. An opening takes that many,
  // and only improves their starts. Returns its passes.
  double (*sparsa)(const Problem&, const Points&, double tolerance, double budget, bool is_opening,
                   Stop&);
  // These return their number of factorizations. `interior` only improves the points' starts.
  double (*newton)(const Problem&, const Panels&, const Points&, const NewtonRules&, Stop&);
  double (*interior)(const Problem&, const Panels&, const Points&, const NewtonRules&, Stop&);
  double (*lone_interior)(const Problem&, const Panels&, const Points&, const NewtonRules&, Stop&);
  double (*supernodal_interior)(const Problem&, const Supernodes&, const Points&,
                                const NewtonRules&, Stop&);
  void (*programs)(const ProgramLayout&, const Panels&, const Programs&, const ProgramRules&,
                   Stop&);
  // By the panels, or by the supernodes if those are null.
  void (*lone_programs)(const ProgramLayout&, const Panels*, const Supernodes*, const Programs&,
                        const ProgramRules&, Stop&);
  CondensedWork (*condensed)(Contest&, const Points&, const CondensedRules&, Stop&);
  // The caller owns it. `inverse_weights` may be null.
  Certifier* (*new_certifier)(const Problem&, const Given&, const double* inverse_weights);
  // By the panels or the contest, or by conjugate gradients if both are null.
  void (*solve_faces)(const FaceProblem&, const Panels*, Contest*, const FaceSystems&,
                      const FaceRules&);
  void (*solve_small)(const Problem&, const Sweep&, bool has_disjoint_rows);
};

// Idle lanes still cost memory traffic, so a point or two go to the narrow build.
struct Lanes {
  const LaneKernels& for_points(int count) const { return count <= 2 ? *narrow : *wide; }

  // With the number of points that it takes at once. `inverse_weights` may be null.
  std::pair<std::unique_ptr<Certifier>, int> certifier_for(const Problem& problem,
                                                           const Given& given,
                                                           const double* inverse_weights) const {
    if (given.count == 1 || given.entries.data || given.metric.data)
      return {make_lone_certifier(problem, inverse_weights), 1};
    const LaneKernels& kernels = for_points(given.count);
    return {std::unique_ptr<Certifier>(kernels.new_certifier(problem, given, inverse_weights)),
            kernels.lanes};
  }

  const LaneKernels *wide, *narrow;
};

// Those that this processor can run, widest first.
std::vector<const LaneKernels*> available_lane_kernels();

}  // namespace gpuproj
