#include "cpu/factor/analysis.h"

#include <algorithm>
#include <mutex>

#include "cpu/factor/cholmod_session.h"

namespace gpuproj {
namespace {

// With so few rows, a full factor costs less than an ordering.
constexpr int kFewRows = 32;
// METIS takes far longer than AMD, and repays that only on a costly factor.
constexpr double kMetisFlopsPerEntry = 3000;
constexpr int kRowsOfALeaf = 8;  // of a nested dissection

void analyze(CholmodSession& session, const Sparse& sparse_columns, Order wanted) {
  cholmod_sparse matrix = view(sparse_columns, kGeneral, true);
  cholmod_common& common = session.common;
  common.supernodal = CHOLMOD_SIMPLICIAL;
  common.postorder = true;
  common.method[0].ordering = CHOLMOD_AMD;
  session.adopt(cholmod_analyze(&matrix, &common));
  const double m = sparse_columns.width;
  const bool nearly_full = common.lnz > 0.1 * m * m;
  const bool is_cheap = common.fl < kMetisFlopsPerEntry * (common.anz + m);
  if (wanted == Order::kSparsest && (is_cheap || nearly_full)) return;
  static std::mutex metis_mutex;  // METIS keeps global state
  const std::lock_guard lock(metis_mutex);
  if (wanted == Order::kShallow) {
    common.method[0].ordering = CHOLMOD_NESDIS;
    common.method[0].nd_small = kRowsOfALeaf;
    // CHOLMOD may have been built without it.
    if (cholmod_factor* const dissected = cholmod_analyze(&matrix, &common))
      session.adopt(dissected);
    return;
  }
  common.nmethods = 2;
  common.method[1].ordering = CHOLMOD_METIS;
  session.adopt(cholmod_analyze(&matrix, &common));
}

std::vector<double> reordered(const std::vector<double>& values, const std::vector<int>& order) {
  std::vector<double> result;
  result.reserve(order.size());
  for (int i : order) result.push_back(values[i]);
  return result;
}

}  // namespace

Analysis::Analysis(const Problem& unordered, std::vector<int> dense, Order wanted, Saddle signs)
    : saddle(signs),
      dense_columns(std::move(dense)),
      node_of_column(unordered.n(), -1),
      row_starts(unordered.rows.start),
      problem(ordered(unordered, wanted)),
      interleaved(problem.rows) {}

Analysis::Analysis(const Analysis& like, const double* entries) : Analysis(like) {
  for (int i = 0; i < problem.m(); ++i) {
    std::copy_n(entries + row_starts[order[i]], problem.rows.count(i),
                problem.rows.value.begin() + problem.rows.start[i]);
  }
  problem.columns = problem.rows.transposed();
  interleaved = InterleavedRows(problem.rows);
}

std::vector<int> Analysis::unordered_places() const {
  std::vector<int> places(problem.rows.entries()), next(problem.columns.start);
  for (int i = 0; i < problem.m(); ++i) {
    int place = row_starts[order[i]];
    problem.rows.each(i, [&](int j, double) { places[next[j]++] = place++; });
  }
  return places;
}

Sparse Analysis::factor_pattern() const {
  const int nodes = this->nodes();
  Sparse pattern;
  pattern.index.reserve(static_cast<std::size_t>(factor_entries));
  std::vector<int> seen(nodes, -1), first_child(nodes, -1), sibling(nodes, -1);
  for (int node = 0; node < nodes; ++node) {
    const auto add = [&](int row) {
      if (seen[row] != node) pattern.index.push_back(row);
      seen[row] = node;
    };
    add(node);
    for (int child = first_child[node]; child >= 0; child = sibling[child]) {
      for (int p = pattern.start[child] + 1; p < pattern.start[child + 1]; ++p)
        add(pattern.index[p]);
    }
    if (node < problem.m()) {
      problem.rows.each(node, [&](int j, double) {
        if (node_of_column[j] >= 0) {
          add(node_of_column[j]);
        } else if (problem.columns.index[problem.columns.start[j]] == node) {
          // The later rows of this column inherit its pattern through the tree.
          problem.columns.each(j, [&](int i, double) { add(i); });
        }
      });
    }
    const auto first = pattern.index.begin() + pattern.entries();
    if (!std::is_sorted(first, pattern.index.end())) std::sort(first, pattern.index.end());
    pattern.end_line();
    if (pattern.count(node) > 1) sibling[node] = std::exchange(first_child[first[1]], node);
  }
  return pattern;
}

std::vector<int> Analysis::parents() const {
  CholmodSession session;
  cholmod_sparse transpose = view(problem.rows, kGeneral, true);
  std::vector<int> tree(problem.m() + 1);
  cholmod_etree(&transpose, tree.data(), &session.common);
  session.check();
  tree.pop_back();
  return tree;
}

Problem Analysis::ordered(const Problem& unordered, Order wanted) {
  const int m = unordered.m();
  const int dense = static_cast<int>(dense_columns.size());
  for (int k = 0; k < dense; ++k) node_of_column[dense_columns[k]] = m + k;
  if (m <= kFewRows || wanted == Order::kAsGiven) {
    for (int i = 0; i < m; ++i) {
      order.push_back(i);
      column_counts.push_back(m - i + dense);
    }
  } else {
    std::vector<int> sparse_columns;
    for (int j = 0; j < unordered.n(); ++j) {
      if (node_of_column[j] < 0 && unordered.columns.count(j) > 1) sparse_columns.push_back(j);
    }
    CholmodSession session;
    analyze(session, unordered.columns.reordered(sparse_columns), wanted);
    const int* const permutation = static_cast<const int*>(session.factor->Perm);
    const int* const counts = static_cast<const int*>(session.factor->ColCount);
    order.assign(permutation, permutation + m);
    for (int i = 0; i < m; ++i) column_counts.push_back(counts[i] + dense);
  }
  for (int k = 0; k < dense; ++k) column_counts.push_back(dense - k);
  for (double count : column_counts) {
    factor_entries += count;
    factor_flops += count * count;
  }
  return Problem(unordered.rows.reordered(order), reordered(unordered.to_given, order),
                 reordered(unordered.to_unit, order));
}

}  // namespace gpuproj
