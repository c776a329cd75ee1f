// What every way of solving a reduced problem has in common.
#pragma once

#include <map>

#include "cpu/reduction/presolve.h"
#include "cpu/routes/methods.h"

namespace gpuproj {

// A reduced problem, whose rows have unit norm.
struct Rows {
  const Problem& problem;
  const Bounds& bounds;          // the polyhedron's own, which a call may replace
  std::vector<char> is_bounded;  // the variables that have bounds, or may get them from a call
  int lanes;                     // of a tile
};

// What the pilots have chosen for one kind of call, and how that has done since.
struct Record {
  Choice choice{Stage::kFinisher, 0};
  double fresh_work = kInfinity;  // for a point of the condensed method, when its face was new
  int pilots = 0, calls = 0;      // the calls are those since the last pilot
  double recent_work = 0, least_work = kInfinity;  // for a point, as running means
};

// What a route has learned from earlier points. A copy is cheap, and goes its own way.
struct Memory {
  double work_per_point = 0;  // as counted in the last chunk; zero before any
  // The general route's:
  Learned learned;
  std::map<int, Record> records;  // by the kind of call
  int last_kind = -1;
  // Those of the guard against mixed scales:
  double size = 0;                    // the largest magnitude in the points so far
  int forced_calls = 0;               // for which rows are expected to force masks open
  std::vector<double> block_factors;  // by which the blocks of `learned` are scaled
  std::vector<Memory> parts;          // of the routes that this one is made of
};

// Threads may share a route, since all that changes is in their `Memory`.
class Route {
 public:
  virtual ~Route() = default;

  // Settles the pending points, unless the call is stopped first. A special route may leave some.
  virtual void solve(const Work& work, Memory& memory) const = 0;

  const char* name = "";
  int pilot_points = 0;       // that it needs to see before chunks may run side by side
  double estimated_work = 0;  // for a point, in a route that counts none
  bool calls_blas = false;    // with enough work for BLAS to start threads

 protected:
  void describe_as(const Route& inner) {
    name = inner.name, pilot_points = inner.pilot_points;
    estimated_work = inner.estimated_work, calls_blas = inner.calls_blas;
  }
};

using OwnedRoute = std::unique_ptr<const Route>;

}  // namespace gpuproj
