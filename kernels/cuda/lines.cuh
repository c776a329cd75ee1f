// A sparse matrix on the device, as lines (rows or columns). gpuproj/_cuda/lines.py builds it.
//
// The entries of 32 neighbouring lines are interleaved, so a warp with a line to each thread reads
// them coalesced. A long line is cut into segments, stored as further lines, whose sums are formed
// first: no thread is left alone with a long loop, and the order of summation is fixed.
#pragma once

#include "shared/arithmetic.h"

namespace gpuproj {

constexpr int kWarp = 32;

// A vector whose entries lie `kStride` apart.
template <class Value, int kStride>
struct Strided {
  Value* data;
  __device__ Value& operator[](int k) const { return data[static_cast<long long>(k) * kStride]; }
  __device__ Strided operator+(long long k) const { return {data + k * kStride}; }
};

template <class Value, class Values = const Value*>
struct Lines {
  __device__ Lines(const int* structure, Values entries)
      : count(structure[0]), segments(structure[1]), start(structure + 2), values(entries) {}

  template <class Dense>
  __device__ Product<Value> short_product(int line, Dense dense) const {
    const int* const length = start + count + segments;
    const int* const index = first_segment() + count + 1;
    Product<Value> product{0, 0};
    for (int p = start[line], end = p + kWarp * length[line]; p < end; p += kWarp) {
      const Value a = values[p], b = dense[index[p]];
      product.sum += a * b;
      product.terms += magnitude(a) * magnitude(b);
    }
    return product;
  }

  // The caller takes every `stride`-th segment from `first`. `partials` has two entries for each.
  template <class Dense, class Partials>
  __device__ void sum_segments(int first, int stride, Dense dense, Partials partials) const {
    for (int segment = first; segment < segments; segment += stride) {
      const Product<Value> product = short_product(count + segment, dense);
      partials[segment] = product.sum;
      partials[segments + segment] = product.terms;
    }
  }

  template <class Dense, class Partials>
  __device__ Product<Value> product(int line, Dense dense, Partials partials) const {
    Product<Value> total = short_product(line, dense);
    if (segments == 0) return total;
    for (int segment = first_segment()[line]; segment < first_segment()[line + 1]; ++segment) {
      total.sum += partials[segment];
      total.terms += partials[segments + segment];
    }
    return total;
  }

  // With no partial sums to draw on.
  __device__ Value whole_sum(int line, const Value* dense) const {
    Value sum = short_product(line, dense).sum;
    for (int segment = first_segment()[line]; segment < first_segment()[line + 1]; ++segment)
      sum += short_product(count + segment, dense).sum;
    return sum;
  }

  __device__ const int* first_segment() const { return start + 2 * (count + segments); }

  int count, segments;
  const int* start;
  Values values;
};

}  // namespace gpuproj
