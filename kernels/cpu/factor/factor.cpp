#include "cpu/factor/factor.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "cpu/base/vectorized.h"

namespace gpuproj {
namespace {

// Above this many flops, the supernodal code repays an analysis of the face itself.
constexpr double kBlasFlops = 2e7;
constexpr double kBlasSpeedup = 12;
// What that code spends on a column beside its arithmetic.
constexpr double kBlockFlopsANode = 6000;
// 3 GB, for each thread that holds a copy.
constexpr double kMostEntries = 2.5e8;
// The cost of visiting a column of L, in entries.
constexpr double kColumnOverhead = 8;

// A column's rows are its ancestors, which a postorder leaves in order. So only the names change.
void undo_postorder(cholmod_factor& factor) {
  const int n = static_cast<int>(factor.n);
  int *const name = static_cast<int*>(factor.Perm), *const index = static_cast<int*>(factor.i);
  int *const start = static_cast<int*>(factor.p), *const count = static_cast<int*>(factor.nz);
  for (int k = 0; k < n; ++k) {
    for (int p = start[k]; p < start[k] + count[k]; ++p) index[p] = name[index[p]];
  }
  // The list of the columns in the order of their storage has two more links, for its ends.
  for (int* links : {static_cast<int*>(factor.next), static_cast<int*>(factor.prev)}) {
    for (int k = 0; k < n + 2; ++k)
      links[k] = 0 <= links[k] && links[k] < n ? name[links[k]] : links[k];
  }
  for (void* each : {factor.p, factor.nz, factor.ColCount, factor.next, factor.prev}) {
    int* const values = static_cast<int*>(each);
    const std::vector<int> old(values, values + n);
    for (int k = 0; k < n; ++k) values[name[k]] = old[k];
  }
  std::iota(name, name + n, 0);
  factor.ordering = CHOLMOD_NATURAL;
  factor.is_monotonic = false;
}

}  // namespace

Factor::Factor(const Analysis& analysis)
    : analysis_(analysis),
      face_(analysis.problem.m(), analysis.problem.n()),
      has_node_(analysis.nodes()),
      has_column_(analysis.problem.n()),
      sums_(analysis.nodes()),
      touched_(analysis.nodes()),
      reached_(analysis.nodes()) {
  scratch_.width = analysis.nodes();
}

FactorColumns Factor::columns() const {
  const cholmod_factor& factor = *session_.factor;
  return {static_cast<const int*>(factor.p), static_cast<const int*>(factor.nz),
          static_cast<const int*>(factor.i), static_cast<const double*>(factor.x),
          has_node_.data()};
}

void Factor::set_shift(double shift) {
  if (shift != shift_) valid_ = false;
  shift_ = shift;
}

void Factor::move_to(const Face& face, Effort& effort) {
  if (valid_) {
    find_changes(face);
    const bool cluttered = wasted_work_ > refactorization_work_;
    if (!cluttered && modification_work() < refactorization_work_ && apply_changes(face, effort))
      return;
  }
  refactorize(face, effort);
}

double Factor::work_to_move(const Face& face) {
  if (analysis_.factor_entries > kMostEntries) return kInfinity;
  if (refactorization_work_ == 0) return analysis_.factor_flops / (2 * kBlasSpeedup);
  if (!valid_) return refactorization_work_;
  find_changes(face);
  return std::min(refactorization_work_, modification_work()) + solve_work_;
}

bool Factor::modify(const Face& face, Effort& effort) {
  find_changes(face);
  return apply_changes(face, effort);
}

void Factor::find_changes(const Face& face) {
  auto& [deleted_nodes, added_nodes, freed_columns, bound_columns] = changes_;
  for (auto* list : {&deleted_nodes, &added_nodes, &freed_columns, &bound_columns}) list->clear();
  each_difference(face.rows, face_.rows, [&](int i) {
    if (face.is_active(i) != face_.is_active(i)) {
      (face.is_active(i) ? added_nodes : deleted_nodes).push_back(i);
    }
  });
  each_difference(face.columns, face_.columns, [&](int j) {
    if (face.is_free(j) == face_.is_free(j)) return;
    if (const int node = analysis_.node_of_column[j]; node >= 0) {
      (face.is_free(j) ? added_nodes : deleted_nodes).push_back(node);
    } else {
      (face.is_free(j) ? freed_columns : bound_columns).push_back(j);
    }
  });
}

// A modification touches the columns on the path from its first node to the root.
double Factor::modification_work() const {
  const auto count = [](const std::vector<int>& list) { return static_cast<double>(list.size()); };
  const double columns = count(changes_.freed_columns) + count(changes_.bound_columns);
  return columns * (path_work_ + 120) +
         count(changes_.deleted_nodes) * (path_work_ + 1.5 * analysis_.nodes() + 200) +
         count(changes_.added_nodes) * (path_work_ + 0.2 * solve_work_ + 500);
}

bool Factor::apply_changes(const Face& face, Effort& effort) {
  face_ = face;
  const int before = effort.updates;
  effort.work += modification_work();
  wasted_work_ += modification_work() * (1 - fresh_solve_work_ / solve_work_);
  valid_ = false;  // until it is whole again, should CHOLMOD run out of memory
  for (int node : changes_.deleted_nodes) {
    cholmod_rowdel(node, nullptr, session_.factor, &session_.common);
    session_.check();
    has_node_[node] = false;
    ++effort.updates;
  }
  // Updates go first, so that the matrix is never more singular than at either end.
  update(changes_.freed_columns, true, effort);
  update(changes_.bound_columns, false, effort);
  for (int node : changes_.added_nodes) {
    has_node_[node] = true;
    scratch_.clear();
    append_node(node, analysis_.nodes() - 1);
    cholmod_sparse row = view(scratch_, kGeneral, false);
    cholmod_rowadd(node, &row, session_.factor, &session_.common);
    session_.check();
    ++effort.updates;
  }
  modifications_ += effort.updates - before;
  if (modifications_ > measured_at_ + 16 + analysis_.nodes() / 16) measure();
  return valid_ = effort.updates == before || has_sound_pivots();
}

void Factor::update(const std::vector<int>& columns, bool add, Effort& effort) {
  scratch_.clear();
  for (int j : columns) {
    has_column_[j] = add;
    analysis_.problem.columns.each(j, [&](int i, double a) {
      if (has_node_[i]) scratch_.push(i, a);
    });
    if (static_cast<int>(scratch_.index.size()) > scratch_.entries()) scratch_.end_line();
  }
  if (scratch_.lines() == 0) return;
  cholmod_sparse matrix = view(scratch_, kGeneral, true);
  cholmod_updown(add, &matrix, session_.factor, &session_.common);
  session_.check();
  effort.updates += scratch_.lines();
}

// Appends to `scratch_` the matrix's column for `node`, down to the row `last`.
void Factor::append_node(int node, int last) {
  const Problem& problem = analysis_.problem;
  const Sparse& columns = problem.columns;
  const auto add = [&](int i, double entry) {
    if (!touched_[i]) scratch_.index.push_back(i);
    touched_[i] = true;
    sums_[i] += entry;
  };
  const auto add_column = [&](int j, double factor) {
    for (int p = columns.start[j]; p < columns.start[j + 1] && columns.index[p] <= last; ++p) {
      if (has_node_[columns.index[p]]) add(columns.index[p], factor * columns.value[p]);
    }
  };
  if (!has_node_[node]) {
    add(node, 1);
  } else if (node >= problem.m()) {
    add_column(analysis_.dense_columns[node - problem.m()], 1);
    add(node, -1);
  } else {
    add(node, shift_);
    problem.rows.each(node, [&](int j, double a) {
      if (has_column_[j]) {
        add_column(j, a);
      } else if (const int dense = analysis_.node_of_column[j];
                 dense >= 0 && dense <= last && has_node_[dense]) {
        add(dense, a);
      }
    });
  }
  for (std::size_t p = scratch_.entries(); p < scratch_.index.size(); ++p) {
    const int i = scratch_.index[p];
    scratch_.value.push_back(sums_[i]);
    sums_[i] = 0;
    touched_[i] = false;
  }
  scratch_.end_line();
}

void Factor::refactorize(const Face& face, Effort& effort) {
  const int m = analysis_.problem.m();
  valid_ = false;
  face_ = face;
  for (int i = 0; i < m; ++i) has_node_[i] = face.is_active(i);
  for (int j = 0; j < analysis_.problem.n(); ++j) {
    const int node = analysis_.node_of_column[j];
    (node < 0 ? has_column_[j] : has_node_[node]) = face.is_free(j);
  }
  for (;; shift_ *= 16) {
    scratch_.clear();
    for (int node = 0; node < analysis_.nodes(); ++node) append_node(node, node);
    const bool whole =
        analysis_.factor_flops > kBlasFlops ? factorize_with_blas() : factorize_in_place();
    ++effort.factorizations;
    // The rows have unit norm, so rounding cannot undo a shift of 1.
    if (whole && (has_sound_pivots() || shift_ > 1)) break;
  }
  modifications_ = 0;
  measure();
  refactorization_work_ = count_refactorization_work();
  fresh_solve_work_ = solve_work_;
  wasted_work_ = 0;
  effort.work += refactorization_work_;
  valid_ = true;
}

// The columns have room for every face, so neither this nor an update allocates.
bool Factor::factorize_in_place() {
  cholmod_common* const common = &session_.common;
  if (!session_.factor) {
    session_.adopt(cholmod_allocate_factor(analysis_.nodes(), common));
    std::copy(analysis_.column_counts.begin(), analysis_.column_counts.end(),
              static_cast<int*>(session_.factor->ColCount));
    common->grow2 = 0;
    cholmod_change_factor(CHOLMOD_REAL, false, false, false, true, session_.factor, common);
    session_.check();
  }
  cholmod_sparse matrix = view(scratch_, kUpperTriangle, false);
  double no_shift[2] = {0, 0};
  cholmod_rowfac(&matrix, nullptr, no_shift, 0, analysis_.nodes(), session_.factor, common);
  session_.check();
  return session_.factor->minor == session_.factor->n;
}

// An update makes a factor simplicial for good, so each of these starts from a new one.
bool Factor::factorize_with_blas() {
  const SingleThreadedBlas one_thread;
  cholmod_common* const common = &session_.common;
  cholmod_sparse matrix = view(scratch_, kUpperTriangle, false);
  common->supernodal = CHOLMOD_SIMPLICIAL;
  session_.adopt(cholmod_analyze(&matrix, common));
  const bool in_blocks =
      repays_blocks(common->fl) && has_room_for_blas(32 * analysis_.factor_entries);
  if (in_blocks) {
    // A face's tree is not the whole problem's. Without its own postorder, the blocks are slivers.
    common->supernodal = CHOLMOD_SUPERNODAL;
    common->postorder = true;
    cholmod_factor* const blocked = cholmod_analyze(&matrix, common);
    common->postorder = false;
    session_.adopt(blocked);
  }
  cholmod_factorize(&matrix, session_.factor, common);
  session_.check();
  if (session_.factor->minor < session_.factor->n) return false;
  cholmod_change_factor(CHOLMOD_REAL, false, false, false, true, session_.factor, common);
  session_.check();
  if (in_blocks) {
    cholmod_resymbol(&matrix, nullptr, 0, false, session_.factor, common);  // drops the padding
    session_.check();
    undo_postorder(*session_.factor);
  }
  return true;
}

// The supernodal code cannot take the negative pivots of dense columns.
bool Factor::repays_blocks(double flops) const {
  return analysis_.factor_flops > kBlasFlops && analysis_.dense_columns.empty() &&
         flops > kBlockFlopsANode * analysis_.nodes();
}

// CHOLMOD is silent about an indefinite downdate. In exact arithmetic a row's pivot is at least
// the shift, and a dense column's at most -1. A node that is out has a pivot of 1.
bool Factor::has_sound_pivots() const {
  const FactorColumns factor = columns();
  const int m = analysis_.problem.m();
  const double least = 0.5 * std::min(shift_, 1.0);
  bool sound = true;
  for (int node = 0; node < m; ++node) sound &= factor.value[factor.start[node]] > least;
  for (int node = m; node < analysis_.nodes(); ++node) {
    sound &= !has_node_[node] || factor.value[factor.start[node]] < -0.5;
  }
  return sound;
}

void Factor::measure() {
  const FactorColumns factor = columns();
  double entries = 0, paths = 0, longest = 0, active = 1;
  for (int node = analysis_.nodes() - 1; node >= 0; --node) {
    const int parent = factor.parent(node);
    sums_[node] = factor.count[node] + kColumnOverhead + (parent < 0 ? 0 : sums_[parent]);
    if (!has_node_[node]) continue;
    entries += factor.count[node];
    paths += sums_[node];
    longest = std::max(longest, sums_[node]);
    ++active;
  }
  std::fill(sums_.begin(), sums_.end(), 0);
  // A column starts at the first of its rows, so its path is longer than the mean.
  path_work_ = paths / active + 0.3 * longest;
  solve_work_ = 1.5 * entries + 2 * kColumnOverhead * active + 2 * analysis_.nodes();
  measured_at_ = modifications_;
}

double Factor::count_refactorization_work() const {
  const FactorColumns factor = columns();
  double entries = 0, flops = 0, products = 0;
  for (int node = 0; node < analysis_.nodes(); ++node) {
    const double count = factor.count[node];
    entries += count;
    flops += count * count;
  }
  for (int j = 0; j < analysis_.problem.n(); ++j) {
    const double count = analysis_.problem.columns.count(j);
    if (has_column_[j]) products += count * (count + kColumnOverhead);
  }
  const double arithmetic =
      repays_blocks(flops) ? flops / (2 * kBlasSpeedup) + 60 * entries : flops / 2;
  return arithmetic + products + 2 * kColumnOverhead * entries +
         4 * kColumnOverhead * analysis_.nodes() + 2 * analysis_.problem.rows.entries();
}

// cholmod_solve can skip neither the rows that are out nor the blocks with nothing to solve.
GPUPROJ_VECTORIZED void Factor::solve(double* values, Effort& effort) {
  const FactorColumns factor = columns();
  const int nodes = analysis_.nodes();
  const int* const index = factor.index;
  const double* const value = factor.value;
  for (int node = 0; node < nodes; ++node) {
    const double known = values[node];
    if (known == 0) continue;
    const int first = factor.start[node], end = first + factor.count[node];
    for (int p = first + 1; p < end; ++p) values[index[p]] -= value[p] * known;
    values[node] = known / value[first];
  }
  char* const reached = reached_.data();
  for (int node = nodes - 1; node >= 0; --node) {
    const int parent = factor.parent(node);
    reached[node] = values[node] != 0 || (parent >= 0 && reached[parent]);
    if (!(reached[node] & factor.has_node[node])) {
      values[node] = 0;
      continue;
    }
    const int first = factor.start[node];
    int p = first + factor.count[node] - 1;
    double even = values[node], odd = 0;
    for (; p > first + 1; p -= 2) {
      even -= value[p] * values[index[p]];
      odd -= value[p - 1] * values[index[p - 1]];
    }
    if (p > first) even -= value[p] * values[index[p]];
    values[node] = even + odd;
  }
  effort.work += solve_work_;
  wasted_work_ += solve_work_ - fresh_solve_work_;
}

}  // namespace gpuproj
