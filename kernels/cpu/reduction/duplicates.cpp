#include "cpu/reduction/duplicates.h"

#include <algorithm>
#include <cstdint>
#include <cstring>

namespace gpuproj {
namespace {

// Of the row over its first entry. Dropping the low bits hides the rounding of that division.
std::uint64_t hash_of_shape(const Sparse& rows, int i) {
  const double first = rows.value[rows.start[i]];
  std::uint64_t hash = 0;
  rows.each(i, [&](int j, double a) {
    const double shape = a / first;
    std::uint64_t bits;
    std::memcpy(&bits, &shape, sizeof(bits));
    const std::uint64_t rounded = (bits + (1 << 27)) >> 28;
    hash = (hash ^ (hash >> 29) ^ (rounded << 28) ^ j) * 0x9e3779b97f4a7c15;
  });
  return hash;
}

bool have_one_shape(const Sparse& rows, int i, int other) {
  if (rows.count(i) != rows.count(other)) return false;
  const int own = rows.start[i], twin = rows.start[other];
  for (int k = 0; k < rows.count(i); ++k) {
    const double shape = rows.value[own + k] / rows.value[own];
    const double difference = shape - rows.value[twin + k] / rows.value[twin];
    if (rows.index[own + k] != rows.index[twin + k]) return false;
    if (!(std::abs(difference / shape) <= kEqualShare)) return false;
  }
  return true;
}

void merge(Presolved& problem, int i, int leader, Merges& merges) {
  const Sparse& rows = problem.rows;
  const double ratio = rows.value[rows.start[i]] / rows.value[rows.start[leader]];
  double &lower = problem.bounds.row_lower[leader], &upper = problem.bounds.row_upper[leader];
  const Interval own(problem.bounds.row_lower[i], problem.bounds.row_upper[i], ratio);
  const double least = std::max(own.lower, lower), most = std::min(own.upper, upper);
  const double slack = kEqualShare * std::min(std::abs(least), std::abs(most));
  if (!std::isnormal(ratio) || !(least - most <= slack)) return;
  if (own.lower > lower) merges.lower_sources[leader] = i;
  if (own.upper < upper) merges.upper_sources[leader] = i;
  lower = least;
  // An equality that rounding has split would otherwise be a very thin slab.
  upper = std::isfinite(slack) && most - least <= slack ? least : most;
  merges.leaders[i] = leader;
  merges.ratios[i] = ratio;
  problem.is_kept[i] = false;
}

}  // namespace

Merges merge_duplicate_rows(Presolved& problem, const Varying& varying) {
  const Sparse& rows = problem.rows;
  std::vector<std::pair<std::uint64_t, int>> hashes;
  for (int i = 0; i < rows.lines(); ++i) {
    if (rows.count(i) > 0 && !varying.rows[i]) hashes.emplace_back(hash_of_shape(rows, i), i);
  }
  std::sort(hashes.begin(), hashes.end());
  Merges merges(rows.lines());
  for (std::size_t first = 0, k = 1; k < hashes.size(); ++k) {
    const int i = hashes[k].second, leader = hashes[first].second;
    if (hashes[k].first != hashes[first].first) {
      first = k;
    } else if (have_one_shape(rows, i, leader)) {
      merge(problem, i, leader, merges);
    }
  }
  return merges;
}

}  // namespace gpuproj
