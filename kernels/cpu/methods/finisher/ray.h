// Farkas' lemma, as the finisher's test that a direction proves the polyhedron empty.
#pragma once

#include <vector>

#include "cpu/factor/factor.h"
#include "cpu/methods/finisher/iterate.h"

namespace gpuproj {

// Scales `ray` to a largest entry of 1 and clears its noise, then tests it on the point's bounds.
bool proves_empty(const Iterate& iterate, std::vector<double>& ray, Effort& effort);

// Takes from `ray` the part that pulls on the face's free columns. Working on that residual keeps
// the factor's own rounding out of the result.
void refine_ray(const Iterate& iterate, Factor& factor, std::vector<double>& ray, Effort& effort);

}  // namespace gpuproj
