// Solves with the factor of a shared face, for a right-hand side in each lane.
#pragma once

#include "cpu/base/lanes.h"
#include "cpu/methods/condensed/contest.h"

namespace gpuproj::GPUPROJ_TARGET {

// In place, on a value for each node.
__attribute__((noinline)) static void solve_shared(const SharedFace& shared, Pack* values) {
  const int* const start = shared.factor.start.data();
  const int* const index = shared.factor.index.data();
  const double* const value = shared.factor.value.data();
  const int count = static_cast<int>(shared.nodes.size());
  for (int k = 0; k < count; ++k) {
    const Pack known = values[shared.nodes[k]];
    for (int p = start[k], end = start[k + 1]; p < end; ++p)
      values[index[p]] -= Pack(value[p]) * known;
  }
  for (int k = count - 1; k >= 0; --k) {
    Pack even = values[shared.nodes[k]] * Pack(shared.inverse_pivots[k]), odd(0);
    int p = start[k + 1] - 1;
    for (const int first = start[k]; p > first; p -= 2) {
      odd -= Pack(value[p]) * values[index[p]];
      even -= Pack(value[p - 1]) * values[index[p - 1]];
    }
    if (p == start[k]) odd -= Pack(value[p]) * values[index[p]];
    values[shared.nodes[k]] = even + odd;
  }
}

// For a tile of new items, from `first` on. `step` is workspace, for each node.
static void complete_tableau(Contest& contest, int first, Packs& step) {
  const int count = smaller(kLanes, contest.size() - first);
  std::fill(step.begin(), step.end(), Pack(0));
  for (int lane = 0; lane < count; ++lane)
    contest.effects.each(first + lane, [&](int i, double a) { step[i][lane] += a; });
  solve_shared(*contest.shared, step.data());
  const Lines<Pack> effects(contest.effects);
  for (int k = 0; k < first + count; ++k) {
    const Pack part = effects.times(k, step.data()).sum;
    for (int lane = larger(k - first, 0); lane < count; ++lane)
      contest.complete(first + lane, k, part[lane]);
  }
}

}  // namespace gpuproj::GPUPROJ_TARGET
