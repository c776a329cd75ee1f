// A route's guard against mixed scales: masks, blocks in other units, and points of other sizes.
//
// The methods behind it share steps, shifts and starts, and so work best on numbers of one size.
#pragma once

#include "cpu/routes/route.h"

namespace gpuproj {

OwnedRoute with_one_scale(OwnedRoute route, const Problem& problem);

}  // namespace gpuproj
