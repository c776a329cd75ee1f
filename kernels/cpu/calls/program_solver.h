// Takes convex programs from the caller's arrays to certified results: see shared/program.
#pragma once

#include "cpu/calls/outputs.h"
#include "cpu/factor/program_layout.h"
#include "cpu/routes/choice.h"
#include "cpu/routes/structure.h"

namespace gpuproj {

// The part of the objective that all calls share.
struct SharedObjective {
  std::vector<double> weights;  // or Q's diagonal. With none, they are 1
  Sparse couplings;             // Q's other entries, if any
  bool is_program = false;      // so that no call is a projection
  bool is_metric = false;       // so that no answer is preferred among equals
};

// The pattern of Q beside its diagonal, with the values that all points share.
Sparse couplings_of(const SharedObjective& objective, const Terms& terms, int n);

struct ProgramCall {
  const Given& given;
  double tol, aim;
  bool has_only_equalities;  // as a derivative has. Then any solution will do, with no certificate
  const Outputs& out;
  Stop& stop;
};

// Threads may share it.
class ProgramSolver {
 public:
  ProgramSolver(const Problem& problem, const SharedObjective& objective, const Terms& terms,
                const Lanes& lanes);

  // Returns the number of points that it leaves unsolved.
  int solve(const ProgramCall& call) const;
  double work_per_point() const;

  const SharedObjective& objective;
  const Lanes lanes;
  const ProgramLayout layout;
  const Structure structure;
};

// Whether a point is so nearly a linear program that a projection's methods would crawl. Its
// weights and its cost may be null.
bool is_nearly_linear(const Problem& problem, const GivenPoint& given, const double* weights);

}  // namespace gpuproj
