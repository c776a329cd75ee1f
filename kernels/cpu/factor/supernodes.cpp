#include "cpu/factor/supernodes.h"

#include <algorithm>

namespace gpuproj {

Supernodes::Supernodes(const Analysis& ordering)
    : analysis(ordering),
      places_in_columns(ordering.problem.columns.places_of_transposed(ordering.problem.rows)) {
  const Sparse pattern = analysis.factor_pattern();
  const int nodes = analysis.nodes();
  std::vector<int> owners(nodes);
  for (int first = 0, end; first < nodes; first = end) {
    // A child's rows are among its parent's, so a few stored zeros let it join the parent.
    double filled = pattern.count(first);
    for (end = first + 1; end < nodes && end - first < kSupernodeWidth; ++end) {
      if (pattern.count(end - 1) < 2 || pattern.index[pattern.start[end - 1] + 1] != end) break;
      const double width = end - first + 1, stored = width * (pattern.count(end) + (width - 1) / 2);
      if ((filled += pattern.count(end)) < (width <= 4 ? 0.6 : 0.85) * stored) break;
    }
    const int height = end - 1 - first + pattern.count(end - 1);
    std::fill(owners.begin() + first, owners.begin() + end, static_cast<int>(supernodes.size()));
    supernodes.push_back({first, end - first, height, static_cast<int>(rows.size()), entries, 0});
    for (int node = first; node < end - 1; ++node) rows.push_back(node);
    rows.insert(rows.end(), pattern.index.begin() + pattern.start[end - 1],
                pattern.index.begin() + pattern.start[end]);
    entries += static_cast<std::ptrdiff_t>(end - first) * height;
    tallest = std::max(tallest, height);
  }

  const int count = static_cast<int>(supernodes.size());
  const auto each_update = [&](auto visit) {
    for (int source = 0; source < count; ++source) {
      const Supernode& own = supernodes[source];
      const int* const row = rows.data() + own.first_row;
      for (int top = own.width, end; top < own.height; top = end) {
        for (end = top + 1; end < own.height && owners[row[end]] == owners[row[top]];) ++end;
        visit(owners[row[top]], Update{source, top, end - top});
      }
    }
  };
  std::vector<int> next(count + 1);
  each_update([&](int target, const Update&) { ++next[target + 1]; });
  std::partial_sum(next.begin(), next.end(), next.begin());
  supernodes.emplace_back();
  for (int k = 0; k <= count; ++k) supernodes[k].first_update = next[k];
  updates.resize(next.back());
  each_update([&](int target, const Update& update) { updates[next[target]++] = update; });
}

}  // namespace gpuproj
