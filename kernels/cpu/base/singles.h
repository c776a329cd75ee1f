// One float for each point of a tile, in half the room and the instructions of a pack.
#pragma once

#include "cpu/base/pack.h"

namespace gpuproj::GPUPROJ_TARGET {

constexpr int kSingleLanes = kLanes < 4 ? 4 : kLanes;

struct SingleMask {
  typedef int Values __attribute__((vector_size(kSingleLanes * sizeof(int))));
  Values all;
};

struct alignas(kSingleLanes * sizeof(float)) Singles {
  typedef float Values __attribute__((vector_size(kSingleLanes * sizeof(float))));

  Singles() = default;
  explicit Singles(float value) : all(value - Values{}) {}
  explicit Singles(Values values) : all(values) {}

  Values all;
};

#define GPUPROJ_SINGLEWISE(Result, Operand, op)                           \
  GPUPROJ_INLINE Result operator op(const Operand& a, const Operand& b) { \
    return Result{a.all op b.all};                                        \
  }
GPUPROJ_SINGLEWISE(Singles, Singles, +)
GPUPROJ_SINGLEWISE(Singles, Singles, -)
GPUPROJ_SINGLEWISE(Singles, Singles, *)
GPUPROJ_SINGLEWISE(SingleMask, Singles, <)
GPUPROJ_SINGLEWISE(SingleMask, Singles, >)
GPUPROJ_SINGLEWISE(SingleMask, Singles, ==)

GPUPROJ_INLINE Singles choose(const SingleMask& condition, const Singles& yes, const Singles& no) {
  return Singles(condition.all ? yes.all : no.all);
}

GPUPROJ_INLINE Singles larger(const Singles& a, const Singles& b) {
#if GPUPROJ_VECTOR_BYTES * GPUPROJ_REGISTERS == 64
  return Singles(_mm256_max_ps(a.all, b.all));
#elif defined(__x86_64__)
  return Singles(_mm_max_ps(a.all, b.all));
#else
  return choose(a > b, a, b);
#endif
}

GPUPROJ_INLINE Singles smaller(const Singles& a, const Singles& b) {
#if GPUPROJ_VECTOR_BYTES * GPUPROJ_REGISTERS == 64
  return Singles(_mm256_min_ps(a.all, b.all));
#elif defined(__x86_64__)
  return Singles(_mm_min_ps(a.all, b.all));
#else
  return choose(a < b, a, b);
#endif
}

GPUPROJ_INLINE Singles magnitude(const Singles& a) {
  return Singles((Singles::Values)((SingleMask::Values)a.all & 0x7fffffff));
}

// What is too large for a float, or infinite, becomes a number that sums and products can bear.
GPUPROJ_INLINE Singles narrowed(const Pack& pack) {
  const Pack within = clip(pack, Pack(-1e30), Pack(1e30));
  Singles result(0);
#if GPUPROJ_VECTOR_BYTES == 32 && GPUPROJ_REGISTERS == 2
  result.all = _mm256_set_m128(_mm256_cvtpd_ps(within.part[1]), _mm256_cvtpd_ps(within.part[0]));
#else
  for (int lane = 0; lane < kLanes; ++lane) result.all[lane] = static_cast<float>(within[lane]);
#endif
  return result;
}

GPUPROJ_INLINE Pack widened(const Singles& singles) {
  Pack result;
  for (int lane = 0; lane < kLanes; ++lane) result[lane] = singles.all[lane];
  return result;
}

}  // namespace gpuproj::GPUPROJ_TARGET
