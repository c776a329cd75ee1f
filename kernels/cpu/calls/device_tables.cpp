#include "cpu/calls/device_tables.h"

#include <algorithm>

namespace gpuproj {
namespace {

// Tasks in the order of their levels. Those of one level do not depend on each other.
struct Levels {
  explicit Levels(const std::vector<int>& level_of) : order(level_of.size()) {
    for (int level : level_of) {
      starts.resize(std::max<std::size_t>(starts.size(), level + 2));
      ++starts[level + 1];
    }
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    std::vector<int> next(starts);
    for (std::size_t task = 0; task < level_of.size(); ++task)
      order[next[level_of[task]]++] = static_cast<int>(task);
  }

  std::vector<int> order, starts{0};
};

// Sorts by task the pairs that `each_pair` offers, as (task, first, second).
template <class EachPair>
void add_pairs(DeviceTables& tables, const std::string& name, int tasks, EachPair each_pair) {
  std::vector<int>& starts = tables.indices[name + "_starts"];
  std::vector<int>& pairs = tables.indices[name + "_pairs"];
  starts.assign(tasks + 1, 0);
  each_pair([&](int task, int, int) { ++starts[task + 1]; });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  pairs.resize(2 * static_cast<std::size_t>(starts.back()));
  std::vector<int> next(starts);
  each_pair([&](int task, int first, int second) {
    const std::size_t place = next[task]++;
    pairs[2 * place] = first;
    pairs[2 * place + 1] = second;
  });
}

// A push reads the multipliers in the columns that it bounded, and changes those in all its row's.
Levels push_levels(const Problem& given, const Pushes& pushes) {
  std::vector<int> level_of(pushes.rows.size()), after_read(given.n()), after_change(given.n());
  for (int push = pushes.columns.lines() - 1; push >= 0; --push) {
    int& level = level_of[push];
    const int row = pushes.rows[push];
    pushes.columns.each(push, [&](int j, double) { level = std::max(level, after_change[j]); });
    given.rows.each(row, [&](int j, double) { level = std::max(level, after_read[j]); });
    pushes.columns.each(push, [&](int j, double) { after_read[j] = level + 1; });
    given.rows.each(row,
                    [&](int j, double) { after_change[j] = std::max(after_change[j], level + 1); });
  }
  return Levels(level_of);
}

std::vector<int> marks(int length, const std::vector<int>& places) {
  std::vector<int> found(length);
  for (int place : places) found[place] = 1;
  return found;
}

}  // namespace

DeviceTables DeviceTables::of_mapping(const Problem& given, const Reduction& r) {
  const int m = r.problem.m(), n = r.problem.n();
  std::vector<int> reduced_columns(given.n(), -1), push_rows;
  for (int k = 0; k < n; ++k) reduced_columns[r.columns_[k]] = k;
  const Levels levels = push_levels(given, r.pushes_);
  const Sparse &lines = r.pushes_.columns, pushes = lines.reordered(levels.order);
  std::vector<double> push_signs, push_bounds;
  for (int push : levels.order) {
    push_rows.push_back(r.pushes_.rows[push]);
    push_signs.push_back(r.pushes_.signs[push]);
    const auto bounds = r.pushes_.bounds.begin() + lines.start[push];
    push_bounds.insert(push_bounds.end(), bounds, bounds + lines.count(push));
  }
  return {{{"columns", r.columns_},
           {"reduced_columns", reduced_columns},
           {"reduced_rows", r.reduced_rows_},
           {"lower_sources", r.lower_sources_},
           {"upper_sources", r.upper_sources_},
           {"row_varies", marks(m, r.varying_rows_)},
           {"column_varies", marks(n, r.varying_columns_)},
           {"level_starts", levels.starts},
           {"push_rows", push_rows},
           {"push_starts", pushes.start},
           {"push_columns", pushes.index}},
          {{"row_lower", r.bounds.row_lower},
           {"row_upper", r.bounds.row_upper},
           {"lower", r.bounds.lower},
           {"upper", r.bounds.upper},
           {"row_norms", r.row_norms},
           {"column_scales", r.column_scales.empty() ? std::vector<double>(n, 1) : r.column_scales},
           {"row_factors", r.row_factors},
           {"fixed_parts", r.fixed_parts_},
           {"tightened_lower", r.tightened_lower_},
           {"tightened_upper", r.tightened_upper_},
           {"least_weight", {r.least_weight_}},
           {"push_signs", push_signs},
           {"push_values", pushes.value},
           {"push_bounds", push_bounds}}};
}

DeviceTables DeviceTables::of_program(const ProgramLayout& layout) {
  const Problem& given = layout.given;
  DeviceTables tables{{{"column_starts", given.columns.start},
                       {"column_rows", given.columns.index},
                       {"column_sources", given.rows.places_of_transposed(given.columns)},
                       {"coupling_starts", layout.couplings.start},
                       {"coupling_columns", layout.couplings.index},
                       {"kept_columns", layout.kept_columns},
                       {"edge_starts", layout.edge_starts},
                       {"nodes", layout.nodes},
                       {"system_columns", layout.system.rows.index}},
                      {{"scaled_values", layout.scaled.rows.value},
                       {"row_scales", layout.row_scales},
                       {"column_scales", layout.column_scales},
                       {"couplings", layout.given_couplings.value},
                       {"scaled_couplings", layout.couplings.value}}};
  if (!layout.kept_columns.empty()) tables.reals["system_values"] = layout.system.rows.value;
  return tables;
}

DeviceTables DeviceTables::of_factor(const Analysis& analysis) {
  const Sparse pattern = analysis.factor_pattern();
  const int m = analysis.problem.m(), nodes = analysis.nodes();
  std::vector<int> level_of(nodes), rank(nodes), offsets(nodes);
  for (int node = 0; node < nodes; ++node) {
    if (pattern.count(node) < 2) continue;
    int& parent_level = level_of[pattern.index[pattern.start[node] + 1]];
    parent_level = std::max(parent_level, level_of[node] + 1);
  }
  const Levels levels(level_of);
  const Sparse stored = [&] {
    Sparse with_values = pattern;
    with_values.value.resize(pattern.index.size());
    return with_values.reordered(levels.order);
  }();
  for (int k = 0; k < nodes; ++k) {
    rank[levels.order[k]] = k;
    offsets[levels.order[k]] = stored.start[k];
  }
  const auto name_of = [&](int node) { return node < m ? analysis.order[node] : node; };
  // The place of the entry (row, column), at or after `from`.
  const auto locate = [&](int row, int column, int from) {
    const int* const index = stored.index.data();
    if (index[from] == row) return from;
    const int end = stored.start[rank[column] + 1];
    return static_cast<int>(std::lower_bound(index + from, index + end, row) - index);
  };

  DeviceTables tables;
  tables.indices = {{"level_starts", levels.starts},
                    {"column_starts", stored.start},
                    {"dense_columns", analysis.dense_columns}};
  std::vector<int>&entry_nodes = tables.indices["entry_nodes"],
  &pivots = tables.indices["entry_pivots"];
  for (int k = 0; k < nodes; ++k) {
    stored.each(k, [&](int row, double) {
      entry_nodes.push_back(name_of(row));
      pivots.push_back(stored.start[k]);
    });
  }
  add_pairs(tables, "update", stored.entries(), [&](auto offer) {
    for (int k = 0; k < nodes; ++k) {
      for (int p = stored.start[k] + 1, end = stored.start[k + 1]; p < end; ++p) {
        const int column = stored.index[p];
        for (int q = p, place = offsets[column]; q < end; ++q, ++place)
          offer(place = locate(stored.index[q], column, place), p, q);
      }
    }
  });
  add_pairs(tables, "row", nodes, [&](auto offer) {
    for (int k = 0; k < nodes; ++k) {
      for (int p = stored.start[k] + 1; p < stored.start[k + 1]; ++p)
        offer(rank[stored.index[p]], p, entry_nodes[stored.start[k]]);
    }
  });
  const std::vector<int> places = analysis.unordered_places();
  const Sparse& columns = analysis.problem.columns;
  add_pairs(tables, "product", stored.entries(), [&](auto offer) {
    for (int j = 0; j < columns.lines(); ++j) {
      const int border = analysis.node_of_column[j];
      for (int p = columns.start[j], end = columns.start[j + 1]; p < end; ++p) {
        const int row = columns.index[p];
        if (border >= 0) offer(locate(border, row, offsets[row]), places[p], -1);
        const int first = p + (j >= analysis.saddle.first_edge);
        for (int q = first, place = offsets[row]; q < end && border < 0; ++q, ++place)
          offer(place = locate(columns.index[q], row, place), places[p], places[q]);
      }
    }
  });
  return tables;
}

}  // namespace gpuproj
