// The choice of method: candidates take turns on a chunk's first points, and the cheapest wins.
#pragma once

#include "cpu/routes/route.h"

namespace gpuproj {

// Solves the whole chunk, and returns what it has chosen, with that method's work for a point as
// the `recent_work`. `last` may be null. Unless it `tries_all`, the methods that lost by far in
// that last pilot get no turn.
Record run_pilot(Methods& methods, const Structure& structure, const Record* last, bool tries_all);

// The steps that SpaRSA may take on a tile: as much work as the best of the others should need.
double sparsa_budget(const Methods& methods, const Structure& structure);

// The number of points that a pilot should get.
int pilot_points_for(const Structure& structure, int lanes);

}  // namespace gpuproj
