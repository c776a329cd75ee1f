// Compiled once for each GPUPROJ_TARGET. The instruction set is switched on by a pragma, below
// the common headers: with a compiler flag, the linker could hand an AVX copy of some inline
// function, of std::vector say, to code that must run anywhere.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <optional>
#include <vector>

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "cpu/routes/lane_kernels.h"

#define GPUPROJ_TEXT(words) #words
#define GPUPROJ_NAME(words) GPUPROJ_TEXT(words)
#define GPUPROJ_PRAGMA(words) _Pragma(GPUPROJ_TEXT(words))

#if defined(GPUPROJ_FEATURES) && defined(__clang__)
GPUPROJ_PRAGMA(clang attribute push(__attribute__((target(GPUPROJ_FEATURES))), apply_to = function))
#elif defined(GPUPROJ_FEATURES)
GPUPROJ_PRAGMA(GCC target(GPUPROJ_FEATURES))
#endif

#include "cpu/certificate/tile_certifier.h"
#include "cpu/faces/in_lanes.h"
#include "cpu/methods/active_set/small.h"
#include "cpu/methods/condensed/in_lanes.h"
#include "cpu/methods/newton/in_lanes.h"
#include "cpu/methods/sparsa/sparsa.h"

// A point or two never take the interior method to a narrow tile.
#ifdef GPUPROJ_NARROW
#define GPUPROJ_IF_WIDE(kernel) nullptr
#else
#define GPUPROJ_IF_WIDE(kernel) kernel
#include "cpu/methods/interior/programs.h"
#endif

namespace gpuproj::GPUPROJ_TARGET {

extern const LaneKernels kKernels;
const LaneKernels kKernels{GPUPROJ_NAME(GPUPROJ_TARGET),
                           kLanes,
                           run_sparsa,
                           run_newton,
                           GPUPROJ_IF_WIDE(run_interior),
                           GPUPROJ_IF_WIDE(run_lone_interior),
                           GPUPROJ_IF_WIDE(run_supernodal_interior),
                           GPUPROJ_IF_WIDE(run_programs),
                           GPUPROJ_IF_WIDE(run_lone_programs),
                           run_condensed,
                           new_certifier,
                           solve_faces,
                           solve_small};

}  // namespace gpuproj::GPUPROJ_TARGET

#if defined(GPUPROJ_FEATURES) && defined(__clang__)
#pragma clang attribute pop
#endif
