// Multilevel decomposition: independent blocks first, then up the separator tree.
//
// Without the rows of a separator, the rest falls into parts that share no variable. Each part is a
// projection of its own, with its own factor and line searches, and small enough to stay in cache.
// Their multipliers are the start for the level above, which puts the separator back.
#pragma once

#include "cpu/routes/route.h"

namespace gpuproj {

// A route by `choose` for each group of independent blocks. It is null unless the problem is large,
// and no group has most of it.
OwnedRoute independent_blocks_route(const Rows& rows, OwnedRoute (*choose)(const Rows&));

// The whole separator tree, with the general route at each node.
OwnedRoute separator_route(const Rows& rows);

}  // namespace gpuproj
