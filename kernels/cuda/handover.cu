// Between the caller's library and the kernels: arrays of any layout in, and a layer's results out.
#include "cuda/given.cuh"
#include "shared/face_system.h"

using namespace gpuproj;

namespace {

// The nearest value of a half format. Where that breaks a bound, the next one inward, if that fits.
__device__ double narrowed(const GivenPoint& answer, int j, const Handed& handed) {
  const double x = answer.y[j];
  if (!handed.digits || !is_finite(x)) return x;
  const int exponent = static_cast<int>(__double_as_longlong(x) >> 52 & 2047) - 1023;
  const double step = rough_power(larger(exponent, handed.least_exponent) - handed.digits);
  const double nearest = rint(x / step) * step;
  const double inward = (nearest < answer.lower[j] ? ceil(x / step) : floor(x / step)) * step;
  return !answer.fits(j, nearest) && answer.fits(j, inward) ? inward : nearest;
}

__device__ Side side_of(const GivenPoint& answer, int k) {
  if (const int j = k - answer.m; j >= 0) {
    const double rounding = side_rounding(answer.y.is_single);
    return column_side(answer.y[j], answer.lower[j], answer.upper[j], rounding);
  }
  const bool is_spent = answer.is_soft() && magnitude(answer.start[k]) >= answer.penalty[k];
  return is_spent ? 0 : row_side(answer.start[k], answer.row_lower[k], answer.row_upper[k]);
}

template <class Value>
__device__ void gather(const Scattered& from, void* to) {
  const long long place = static_cast<long long>(blockIdx.x) * blockDim.x + threadIdx.x;
  if (place >= from.count) return;
  long long rest = from.first + place, source = 0;
  const auto follow = [&](const Axis& axis) {
    if (axis.size) source += rest % axis.size * axis.stride, rest /= axis.size;
  };
  follow(from.a), follow(from.b), follow(from.c), follow(from.d);
  follow(from.e), follow(from.f), follow(from.g), follow(from.h);
  static_cast<Value*>(to)[place] = static_cast<const Value*>(from.data)[source];
}

}  // namespace

GPUPROJ_KERNEL gather_rows(Scattered from, Output to, int item_bytes) {
  if (item_bytes == 1) gather<Side>(from, to.data);
  if (item_bytes == 4) gather<float>(from, to.data);
  if (item_bytes == 8) gather<double>(from, to.data);
}

// `all` brings x in the place of y, and the multipliers in that of the start. A block takes up to a
// point for each thread, and the blocks along the grid's y share the writing.
GPUPROJ_KERNEL hand_over(Model model, Given all, Handed handed, int points_a_block, int in_shared) {
  __shared__ bool is_lost[kMostThreads];
  const Share share(all.count, points_a_block);
  const int m = model.pattern.m, n = model.pattern.n;
  Arena workspace{shared_memory()};
  const Given& tables = staged(all, model.pattern, share, workspace, in_shared);
  const auto answer = [&](int k) {
    return GivenPoint(model, tables, share.first + k, in_shared ? k : share.first + k);
  };
  is_lost[threadIdx.x] = false;
  __syncthreads();
  if (share.count == 1) {  // with no store in the loop, the loads of a long point overlap
    const Vector x = answer(0).y;
    bool is_sound = true;
#pragma unroll 8
    for (int j = threadIdx.x; j < n; j += blockDim.x) is_sound &= is_finite(x[j]);
    if (!is_sound) is_lost[0] = true;
  }
  share.each(share.count > 1 ? n : 0, [&](int k, int j) {
    if (!is_finite(answer(k).y[j])) is_lost[k] = true;
  });
  __syncthreads();
  share.each_of_part(handed.x.data ? n : 0, [&](int k, int j) {
    write(handed.x, share.place(n, k, j), narrowed(answer(k), j, handed));
  });
  share.each_of_part(m + n, [&](int k, int line) {
    handed.sides[share.place(m + n, k, line)] = is_lost[k] ? kLost : side_of(answer(k), line);
  });
  share.each_of_part(m, [&](int k, int i) {
    write(handed.multipliers, share.place(m, k, i), answer(k).start[i]);
  });
  share.each_of_part(handed.statuses ? 1 : 0, [&](int k, int) {
    const Report& report = reinterpret_cast<const Report*>(handed.reports)[share.first + k];
    handed.statuses[share.first + k] = static_cast<signed char>(report.status);
  });
}
