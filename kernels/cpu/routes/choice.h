// The one place that chooses among the routes.
#pragma once

#include "cpu/routes/route.h"

namespace gpuproj {

// What the points of a plan bring, beside y, bounds and starts.
struct Terms {
  bool has_entries;  // so that the problem is only a pattern, on whose values nothing may rely
  bool has_weights, has_metric, has_penalty, has_cost;
};

// How hard a point is tried. One that fails the certificate goes on to the next.
enum class Care {
  kUsual,
  kCareful,  // the general route without presolve, and with dense columns kept in the factor
  kPrecise,  // the same with a factor of twice the digits
};

OwnedRoute choose_route(const Rows& rows, const Terms& terms, Care care);

}  // namespace gpuproj
