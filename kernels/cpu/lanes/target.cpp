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

#include "cpu/lanes/kernels.h"

#define GPUPROJ_TEXT(words) #words
#define GPUPROJ_NAME(words) GPUPROJ_TEXT(words)
#define GPUPROJ_PRAGMA(words) _Pragma(GPUPROJ_TEXT(words))

#if defined(GPUPROJ_FEATURES) && defined(__clang__)
GPUPROJ_PRAGMA(clang attribute push(__attribute__((target(GPUPROJ_FEATURES))), apply_to = function))
#elif defined(GPUPROJ_FEATURES)
GPUPROJ_PRAGMA(GCC target(GPUPROJ_FEATURES))
#endif

#include "cpu/lanes/certify.h"
#include "cpu/lanes/faces.h"
#include "cpu/lanes/interior.h"
#include "cpu/lanes/lone_interior.h"
#include "cpu/lanes/newton.h"
#include "cpu/lanes/shared_face.h"
#include "cpu/lanes/small.h"
#include "cpu/lanes/sparsa.h"

namespace gpuproj::GPUPROJ_TARGET {

extern const LaneKernels kKernels;
const LaneKernels kKernels{GPUPROJ_NAME(GPUPROJ_TARGET),
                           kLanes,
                           run_sparsa,
                           run_newton,
                           run_interior,
                           run_lone_interior,
                           run_supernodal_interior,
                           run_shared_face,
                           new_certifier,
                           solve_faces,
                           solve_small};

}  // namespace gpuproj::GPUPROJ_TARGET

#if defined(GPUPROJ_FEATURES) && defined(__clang__)
#pragma clang attribute pop
#endif
