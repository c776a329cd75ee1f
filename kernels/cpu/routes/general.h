// The route for any polyhedron. A pilot tries the methods in turn, and the cheapest takes the rest
// of the call and the later ones of its kind. The finisher settles the points that it leaves.
#pragma once

#include "cpu/routes/route.h"

namespace gpuproj {

class GeneralRoute : public Route {
 public:
  GeneralRoute(const Problem& problem, int lanes, bool is_careful);

  void solve(const Work& work, Memory& memory) const override;

  const Structure structure;

 private:
  // The record for this chunk, and whether a pilot has run for it.
  std::pair<Record, bool> choose(Methods& methods, const Memory& memory, int kind) const;
};

// The last resort, with a factor of twice the digits. It has no pilot, and learns nothing.
struct PreciseRoute : GeneralRoute {
  PreciseRoute(const Problem& problem, int lanes) : GeneralRoute(problem, lanes, true) {}

  void solve(const Work& work, Memory&) const override {
    Methods(structure, work, {}).precise(work.points.count);
  }
};

}  // namespace gpuproj
