// The systems of cpu/faces/faces.h on a table. Few of its variables are free as a rule, and the
// system has only those. The table's own rows are eliminated, which leaves a small dense factor.
#include <algorithm>

#include "cpu/base/vectorized.h"
#include "cpu/faces/faces.h"
#include "cpu/factor/coupling_factor.h"
#include "shared/face_system.h"

namespace gpuproj {
namespace {

// The `Algebra` and the `Factor` of shared/face_system.h. Its rows are the table's, and then the
// coupling rows. Its columns are the free cells.
class FreeCells {
 public:
  explicit FreeCells(const VariableTable& table)
      : m(table.height() + table.width()),
        table_(table),
        height_(table.height()),
        width_(table.width()),
        starts_(height_ + 1),
        inverses_(height_),
        by_column_(width_),
        coupling_(width_) {}

  GPUPROJ_MEMBER void find(const Side* sides) {
    n = 0;
    const int* const cells = table_.variables.data();
    for (int r = 0; r < height_; starts_[++r] = n) {
      if (static_cast<int>(columns_.size()) < n + width_) grow(2 * (n + width_));
      int* const columns = columns_.data();
      const int first = r * width_;
      int count = n;
      for (int c = 0; c < width_; ++c)
        columns[count] = c, count += cells[first + c] >= 0 && !sides[cells[first + c]];
      for (; n < count; ++n) {
        const int cell = first + columns[n];
        variables[n] = cells[cell];
        a_[n] = table_.row_entries[cell], b_[n] = table_.column_entries[cell];
        shared_[n] = a_[n] * b_[n];
      }
    }
  }

  int row_of(int i) const {
    return i < height_ ? table_.rows[i] : table_.coupling_rows[i - height_];
  }

  template <class Visit>
  GPUPROJ_MEMBER static void each(int count, Visit visit) {
    for (int k = 0; k < count; ++k) visit(k);
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_row(const double* x, Visit visit) const {
    std::fill(by_column_.begin(), by_column_.end(), Product<double>{0, 0});
    for (int r = 0; r < height_; ++r) {
      Product<double> row{0, 0};
      for (int k = starts_[r]; k < starts_[r + 1]; ++k) {
        Product<double>& column = by_column_[columns_[k]];
        row.sum += a_[k] * x[k], row.terms += std::abs(a_[k] * x[k]);
        column.sum += b_[k] * x[k], column.terms += std::abs(b_[k] * x[k]);
      }
      visit(r, row);
    }
    for (int c = 0; c < width_; ++c) visit(height_ + c, by_column_[c]);
  }

  static void take_largest(double&) {}

  GPUPROJ_MEMBER void factorize(const double*, const double* diagonal) {
    coupling_.clear();
    for (int r = 0; r < height_; ++r) {
      const int first = starts_[r], count = starts_[r + 1] - first;
      for (int k = first; k < first + count; ++k) coupling_.diagonal(columns_[k]) += b_[k] * b_[k];
      inverses_[r] = 1 / (dense_dot(&a_[first], &a_[first], count) + diagonal[r]);
      coupling_.eliminate(count, &columns_[first], &shared_[first], inverses_[r]);
    }
    coupling_.factorize([&](int c) { return diagonal[height_ + c]; });
  }

  GPUPROJ_MEMBER void solve(double* values) const {
    double* const coupled = values + height_;
    for (int r = 0; r < height_; ++r) {
      const double own = values[r] * inverses_[r];
      for (int k = starts_[r]; k < starts_[r + 1]; ++k) coupled[columns_[k]] -= shared_[k] * own;
    }
    coupling_.solve(coupled);
    for (int r = 0; r < height_; ++r) {
      double rest = values[r];
      for (int k = starts_[r]; k < starts_[r + 1]; ++k) rest -= shared_[k] * coupled[columns_[k]];
      values[r] = rest * inverses_[r];
    }
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_pull(const double* values, Visit visit) const {
    for (int r = 0; r < height_; ++r) {
      for (int k = starts_[r]; k < starts_[r + 1]; ++k)
        visit(k, a_[k] * values[r] + b_[k] * values[height_ + columns_[k]]);
    }
  }

  const int m;
  int n = 0;
  std::vector<int> variables;

 private:
  void grow(int size) {
    columns_.resize(size), variables.resize(size);
    for (auto* each : {&a_, &b_, &shared_}) each->resize(size);
  }

  const VariableTable& table_;
  const int height_, width_;
  std::vector<int> starts_, columns_;
  std::vector<double> a_, b_, shared_, inverses_;  // the entries in both rows, and their product
  mutable std::vector<Product<double>> by_column_;
  CouplingFactor coupling_;
};

class TableFaces {
 public:
  TableFaces(const FaceProblem& face, const VariableTable& table, const FaceSystems& systems)
      : face_(face),
        table_(table),
        systems_(systems),
        m_(face.problem.m()),
        n_(face.problem.n()),
        cells_(table),
        by_row_(m_) {}

  // Returns whether it has solved the point.
  GPUPROJ_VECTORIZED bool solve(int point) {
    const Side* const sides = systems_.sides[point];
    const double *const force = systems_.force.read(point, n_, read_[0]),
                        *const targets = systems_.row_move.read(point, m_, read_[1]);
    cells_.find(sides + m_);
    memory_.resize(3 * cells_.n + 5 * m_);
    const FaceSystem<double, FreeCells> system(cells_, face_.floor, {memory_.data()});
    for (int k = 0; k < cells_.n; ++k) {
      const int j = cells_.variables[k];
      system.free[k] = 1, system.move[k] = force ? force[j] / root(j) : 0;
    }
    for (int k = 0; k < m_; ++k) {
      const int i = cells_.row_of(k);
      system.active[k] = sides[i] != 0;
      system.targets[k] = sides[i] && targets ? targets[i] / face_.norms[i] : 0;
    }
    const double size = larger(larger(largest_magnitude(system.move, cells_.n), 1e-280),
                               largest_magnitude(system.targets, m_));
    for (int k = 0; k < cells_.n; ++k) system.move[k] /= size;
    for (int k = 0; k < m_; ++k) system.targets[k] /= size;
    system.factorize(cells_, kFaceShift);
    if (!(system.refine(cells_) <= face_.floor)) return false;
    for (int k = 0; k < m_; ++k) system.multipliers[k] *= size;
    if (systems_.bound_force.data) write_bound_forces(point, force, system.multipliers);
    for (int k = 0; k < m_; ++k)
      by_row_[cells_.row_of(k)] = -system.multipliers[k] / face_.norms[cells_.row_of(k)];
    systems_.row_force.write(point, m_, by_row_.data());
    const auto write_moves = [&](auto* all) {
      std::fill_n(all += std::ptrdiff_t{point} * n_, n_, 0);
      for (int k = 0; k < cells_.n; ++k)
        all[cells_.variables[k]] = system.move[k] * size / root(cells_.variables[k]);
    };
    if (void* const data = systems_.move.data)
      systems_.move.is_single ? write_moves(static_cast<float*>(data))
                              : write_moves(static_cast<double*>(data));
    return true;
  }

 private:
  double root(int j) const { return face_.roots ? face_.roots[j] : 1; }

  GPUPROJ_MEMBER void write_bound_forces(int point, const double* force, const double* pulls) {
    read_[2].resize(n_);
    double* const out = systems_.bound_force.place(point, n_, read_[2].data());
    const int height = table_.height(), width = table_.width();
    for (int r = 0, cell = 0; r < height; ++r) {
      for (int c = 0; c < width; ++c, ++cell) {
        const double pull =
            table_.row_entries[cell] * pulls[r] + table_.column_entries[cell] * pulls[height + c];
        if (const int j = table_.variables[cell]; j >= 0)
          out[j] = (force ? force[j] : 0) + pull * root(j);
      }
    }
    for (int k = 0; k < cells_.n; ++k) out[cells_.variables[k]] = 0;
    systems_.bound_force.write(point, n_, out);
  }

  const FaceProblem& face_;
  const VariableTable& table_;
  const FaceSystems& systems_;
  const int m_, n_;
  FreeCells cells_;
  std::vector<double> by_row_, memory_, read_[3];
};

}  // namespace

void solve_table_faces(const FaceProblem& face, const VariableTable& table,
                       const FaceSystems& systems) {
  if (systems.bound_move.data || systems.entries.data) return;
  TableFaces method(face, table, systems);
  for (int point = 0; point < systems.count; ++point)
    systems.is_done[point] = systems.is_done[point] || method.solve(point);
}

}  // namespace gpuproj
