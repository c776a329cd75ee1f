// One double for each point of a tile. Narrow vectors come in pairs, to hide the latency of an FMA.
#pragma once

#include "cpu/base/given.h"
#include "shared/arithmetic.h"

namespace gpuproj::GPUPROJ_TARGET {

using Vector = double __attribute__((vector_size(GPUPROJ_VECTOR_BYTES)));
using Bits = long long __attribute__((vector_size(GPUPROJ_VECTOR_BYTES)));

constexpr int kRegisters = GPUPROJ_REGISTERS;
constexpr int kVectorLanes = GPUPROJ_VECTOR_BYTES / sizeof(double);
constexpr int kLanes = kRegisters * kVectorLanes;

// The body of a function whose result has `expression` in its register r.
#define GPUPROJ_BY_REGISTER(Result, expression)                     \
  Result result;                                                    \
  for (int r = 0; r < kRegisters; ++r) result.part[r] = expression; \
  return result

struct alignas(kLanes * sizeof(double)) Pack {
  Pack() = default;
  explicit Pack(double value) {
    // Subtracting zero broadcasts for free, where adding it would have to mind -0.
    for (int r = 0; r < kRegisters; ++r) part[r] = value - Vector{};
  }

  double& operator[](int lane) { return reinterpret_cast<double*>(part)[lane]; }
  double operator[](int lane) const { return reinterpret_cast<const double*>(part)[lane]; }

  Vector part[kRegisters];
};

struct Mask {
  Bits part[kRegisters];
};

using Packs = std::vector<Pack>;

#define GPUPROJ_LANEWISE(Result, Operand, op)                             \
  GPUPROJ_INLINE Result operator op(const Operand& a, const Operand& b) { \
    GPUPROJ_BY_REGISTER(Result, a.part[r] op b.part[r]);                  \
  }
GPUPROJ_LANEWISE(Pack, Pack, +)
GPUPROJ_LANEWISE(Pack, Pack, -)
GPUPROJ_LANEWISE(Pack, Pack, *)
GPUPROJ_LANEWISE(Pack, Pack, /)
GPUPROJ_LANEWISE(Mask, Pack, <)
GPUPROJ_LANEWISE(Mask, Pack, >)
GPUPROJ_LANEWISE(Mask, Pack, <=)
GPUPROJ_LANEWISE(Mask, Pack, >=)
GPUPROJ_LANEWISE(Mask, Pack, ==)
GPUPROJ_LANEWISE(Mask, Mask, &)
GPUPROJ_LANEWISE(Mask, Mask, |)

GPUPROJ_INLINE void operator+=(Pack& a, const Pack& b) { a = a + b; }
GPUPROJ_INLINE void operator-=(Pack& a, const Pack& b) { a = a - b; }
GPUPROJ_INLINE Mask operator!(const Mask& a) { GPUPROJ_BY_REGISTER(Mask, ~a.part[r]); }

GPUPROJ_INLINE Pack choose(const Mask& condition, const Pack& yes, const Pack& no) {
  GPUPROJ_BY_REGISTER(Pack, condition.part[r] ? yes.part[r] : no.part[r]);
}

GPUPROJ_INLINE bool any(const Mask& mask) {
  const Bits either = mask.part[0] | mask.part[kRegisters - 1];
#if GPUPROJ_VECTOR_BYTES == 64
  return _mm512_test_epi64_mask((__m512i)either, (__m512i)either) != 0;
#elif GPUPROJ_VECTOR_BYTES == 32
  return _mm256_movemask_pd((__m256d)either) != 0;
#else
  long long bits = 0;
  for (int lane = 0; lane < kVectorLanes; ++lane) bits |= either[lane];
  return bits != 0;
#endif
}

GPUPROJ_INLINE bool all(const Mask& mask) { return !any(!mask); }

// GCC does not turn a vector's compare-and-select into the one instruction that does it.
#if GPUPROJ_VECTOR_BYTES == 64
#define GPUPROJ_MAX(a, b) _mm512_maskz_max_pd(0xff, a, b)
#define GPUPROJ_MIN(a, b) _mm512_maskz_min_pd(0xff, a, b)
#elif GPUPROJ_VECTOR_BYTES == 32
#define GPUPROJ_MAX(a, b) _mm256_max_pd(a, b)
#define GPUPROJ_MIN(a, b) _mm256_min_pd(a, b)
#elif defined(__x86_64__)
#define GPUPROJ_MAX(a, b) _mm_max_pd(a, b)
#define GPUPROJ_MIN(a, b) _mm_min_pd(a, b)
#else
#define GPUPROJ_MAX(a, b) (a > b ? a : b)
#define GPUPROJ_MIN(a, b) (a < b ? a : b)
#endif

GPUPROJ_INLINE Pack larger(const Pack& a, const Pack& b) {
  GPUPROJ_BY_REGISTER(Pack, GPUPROJ_MAX(a.part[r], b.part[r]));
}

GPUPROJ_INLINE Pack smaller(const Pack& a, const Pack& b) {
  GPUPROJ_BY_REGISTER(Pack, GPUPROJ_MIN(a.part[r], b.part[r]));
}

GPUPROJ_INLINE Pack magnitude(const Pack& a) {
  constexpr long long kAllButSign = 0x7fffffffffffffff;
  GPUPROJ_BY_REGISTER(Pack, (Vector)((Bits)a.part[r] & kAllButSign));
}

GPUPROJ_INLINE Pack square_root(const Pack& a) {
  Pack result;
#pragma omp simd
  for (int lane = 0; lane < kLanes; ++lane) result[lane] = std::sqrt(a[lane]);
  return result;
}

GPUPROJ_INLINE Pack fused(const Pack& a, const Pack& b, const Pack& c) {
  Pack result;
#pragma omp simd
  for (int lane = 0; lane < kLanes; ++lane) result[lane] = __builtin_fma(a[lane], b[lane], c[lane]);
  return result;
}

GPUPROJ_INLINE bool holds_in(const Mask& mask, int lane) {
  return mask.part[lane / kVectorLanes][lane % kVectorLanes] != 0;
}

GPUPROJ_INLINE void load_lane(Packs& packs, int lane, const double* values) {
  for (std::size_t k = 0; k < packs.size(); ++k) packs[k][lane] = values[k];
}

GPUPROJ_INLINE void store_lane(const Pack* packs, int count, int lane, double* values) {
  for (int k = 0; k < count; ++k) values[k] = packs[k][lane];
}

GPUPROJ_INLINE void store_lane(const Packs& packs, int lane, double* values) {
  store_lane(packs.data(), static_cast<int>(packs.size()), lane, values);
}

#if GPUPROJ_VECTOR_BYTES == 64
// By three perfect shuffles.
GPUPROJ_INLINE void transpose(Vector (&rows)[kVectorLanes]) {
  for (int round = 0; round < 3; ++round) {
    Vector next[kLanes];
    for (int r = 0; r < kLanes / 2; ++r) {
      next[2 * r] =
          _mm512_permutex2var_pd(rows[r], (__m512i)Bits{0, 8, 1, 9, 2, 10, 3, 11}, rows[r + 4]);
      next[2 * r + 1] =
          _mm512_permutex2var_pd(rows[r], (__m512i)Bits{4, 12, 5, 13, 6, 14, 7, 15}, rows[r + 4]);
    }
    std::copy_n(next, kLanes, rows);
  }
}
#elif GPUPROJ_VECTOR_BYTES == 32
GPUPROJ_INLINE void transpose(Vector (&rows)[kVectorLanes]) {
  const Vector a = _mm256_unpacklo_pd(rows[0], rows[1]), b = _mm256_unpackhi_pd(rows[0], rows[1]);
  const Vector c = _mm256_unpacklo_pd(rows[2], rows[3]), d = _mm256_unpackhi_pd(rows[2], rows[3]);
  rows[0] = _mm256_permute2f128_pd(a, c, 0x20), rows[1] = _mm256_permute2f128_pd(b, d, 0x20);
  rows[2] = _mm256_permute2f128_pd(a, c, 0x31), rows[3] = _mm256_permute2f128_pd(b, d, 0x31);
}
#else
GPUPROJ_INLINE void transpose(Vector (&rows)[kVectorLanes]) {
  const Vector first = rows[0];
  rows[0] = Vector{first[0], rows[1][0]}, rows[1] = Vector{first[1], rows[1][1]};
}
#endif

// All lanes at once, which passes over the packs only once.
template <class Value>
static void load_lanes(Pack* out, std::size_t count, const Value* const* vectors) {
  typedef Value Piece __attribute__((vector_size(kVectorLanes * sizeof(Value))));
  const Value* own[kLanes];
  std::copy_n(vectors, kLanes, own);
  std::size_t k = 0;
  for (; k + kVectorLanes <= count; k += kVectorLanes) {
    for (int r = 0; r < kRegisters; ++r) {
      Vector rows[kVectorLanes];
      for (int lane = 0; lane < kVectorLanes; ++lane) {
        Piece piece;
        std::memcpy(&piece, own[r * kVectorLanes + lane] + k, sizeof(piece));
        rows[lane] = __builtin_convertvector(piece, Vector);
      }
      transpose(rows);
      for (int lane = 0; lane < kVectorLanes; ++lane) out[k + lane].part[r] = rows[lane];
    }
  }
  for (; k < count; ++k) {
    for (int lane = 0; lane < kLanes; ++lane) out[k][lane] = own[lane][k];
  }
}

template <class Value>
static void store_lanes(const Pack* packs, std::size_t count, Value* const* vectors) {
  typedef Value Piece __attribute__((vector_size(kVectorLanes * sizeof(Value))));
  std::size_t k = 0;
  for (; k + kVectorLanes <= count; k += kVectorLanes) {
    for (int r = 0; r < kRegisters; ++r) {
      Vector rows[kVectorLanes];
      for (int lane = 0; lane < kVectorLanes; ++lane) rows[lane] = packs[k + lane].part[r];
      transpose(rows);
      for (int lane = 0; lane < kVectorLanes; ++lane) {
        const Piece piece = __builtin_convertvector(rows[lane], Piece);
        std::memcpy(vectors[r * kVectorLanes + lane] + k, &piece, sizeof(piece));
      }
    }
  }
  for (; k < count; ++k) {
    for (int lane = 0; lane < kLanes; ++lane) vectors[lane][k] = packs[k][lane];
  }
}

// The vectors of those points, from the caller's array.
static void load_points(Pack* packs, std::size_t count, const Input& input, const int* points) {
  const auto from = [&](auto* data) {
    decltype(data) vectors[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) vectors[lane] = data + points[lane] * input.stride;
    load_lanes(packs, count, vectors);
  };
  if (!input.data) return std::fill(packs, packs + count, Pack(0));
  input.is_single ? from(static_cast<const float*>(input.data))
                  : from(static_cast<const double*>(input.data));
}

using gpuproj::all;
using gpuproj::any;
using gpuproj::larger;
using gpuproj::magnitude;
using gpuproj::smaller;

}  // namespace gpuproj::GPUPROJ_TARGET
