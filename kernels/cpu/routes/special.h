// The routes for special structure. Each function gives one if the rows have its form, or null.
#pragma once

#include "cpu/routes/route.h"

namespace gpuproj {

// No rows, or none that presolve has left.
OwnedRoute box_route(const Rows& rows);
// Rows that share no variable: a simplex, a knapsack, or a product of them.
OwnedRoute disjoint_rows_route(const Rows& rows);
// One-sided rows on two variables each, as in isotonic regression.
OwnedRoute chains_route(const Rows& rows);
// A dense dual active set method, where its estimated work is below that of Newton's in lanes.
// With `has_own_matrices`, it must eliminate the equalities for each point.
OwnedRoute dense_route(const Rows& rows, bool has_own_matrices);

bool has_disjoint_rows(const Problem& problem);

}  // namespace gpuproj
