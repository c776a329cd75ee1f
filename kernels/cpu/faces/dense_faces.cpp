// The systems of cpu/faces/faces.h on a dense matrix, a point at a time. A lane would have to carry
// every row that any point holds, where this factors only the point's own.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "cpu/base/dense_matrix.h"
#include "cpu/base/vectorized.h"
#include "cpu/faces/faces.h"
#include "shared/certificate.h"
#include "shared/face_system.h"

namespace gpuproj {
namespace {

constexpr int kStrip = 16;  // columns whose sums stay in registers

// An array of sums would live in memory.
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
GPUPROJ_INLINE Four& four(const double* values) {
  return *reinterpret_cast<Four*>(const_cast<double*>(values));
}

int whole_strips(int length) { return (length + kStrip - 1) / kStrip * kStrip; }

// row += sign * matrix[r][k] * matrix[r] for r from `top` to `end`, from the strip of column k on.
GPUPROJ_INLINE void add_products(const DenseMatrix& matrix, int top, int end, int k, double sign,
                                 double* row) {
  for (int first = k / kStrip * kStrip; first < matrix.width; first += kStrip) {
    Four a{}, b{}, c{}, d{};
    for (int r = top; r < end; ++r) {
      const double *const other = matrix[r] + first, share = matrix[r][k];
      a += share * four(other), b += share * four(other + 4);
      c += share * four(other + 8), d += share * four(other + 12);
    }
    four(row + first) += sign * a, four(row + first + 4) += sign * b;
    four(row + first + 8) += sign * c, four(row + first + 12) += sign * d;
  }
}

class DenseFaces {
 public:
  DenseFaces(const FaceProblem& face, const FaceSystems& systems)
      : face_(face),
        systems_(systems),
        m_(face.problem.m()),
        n_(face.problem.n()),
        order_(m_),
        products_(m_),
        reduced_(m_) {
    matrix_.reset(m_, (n_ + 7) / 8 * 8);
    const auto is_common = [&](int i) {
      int point = 0;
      while (point < systems.count && systems.sides[point][i]) ++point;
      return point == systems.count;
    };
    std::iota(order_.begin(), order_.end(), 0);
    common_ = static_cast<int>(std::stable_partition(order_.begin(), order_.end(), is_common) -
                               order_.begin());
    for (int i = 0; i < m_; ++i)
      face.problem.rows.each(order_[i], [&](int j, double a) { matrix_[i][j] = a; });
    for (auto* each : {&free_, &force_, &move_, &pull_}) each->resize(matrix_.width);
  }

  // Returns whether it has solved the point.
  GPUPROJ_VECTORIZED bool solve(int point) {
    const double size = load(point);
    const int count = static_cast<int>(active_.size()), width = matrix_.width;
    const auto active_row = [&](int k) GPUPROJ_LAMBDA { return matrix_[active_[k]]; };
    factorize();
    if (shift_ == 0 && !(least_pivot_ > kSoundPivot)) {
      shift_ = kFaceShift;
      reduced_.assign(m_, {});
      factorize();
    }
    multipliers_.assign(count, 0);
    direction_.resize(count);
    Refinement<double> progress{face_.floor};
    while (progress.goes_on(find_residual())) {
      substitute(direction_.data());
      for (int k = 0; k < count; ++k) multipliers_[k] += direction_[k];
      std::fill(pull_.begin(), pull_.end(), 0);
      add_rows(active_row, direction_.data(), count, width, pull_.data());
#pragma omp simd
      for (int j = 0; j < n_; ++j) move_[j] += pull_[j] * free_[j];
    }
    if (!progress.is_done()) return false;
    std::fill(pull_.begin(), pull_.end(), 0);
    if (free_count_ < n_)  // only a held variable feels this pull
      add_rows(active_row, multipliers_.data(), count, width, pull_.data());
    store(point, size);
    return true;
  }

 private:
  // Leaves it in `direction_`, and returns its largest excess.
  GPUPROJ_MEMBER double find_residual() {
    const double* const move = move_.data();
    double largest = 0;
    for (std::size_t k = 0; k < active_.size(); ++k) {
      const double* const row = matrix_[active_[k]];
      Four even{}, odd{}, even_terms{}, odd_terms{};
      for (int first = 0; first < matrix_.width; first += 8) {
        const Four left = four(row + first) * four(move + first),
                   right = four(row + first + 4) * four(move + first + 4);
        even += left, even_terms += left > 0 ? left : -left;
        odd += right, odd_terms += right > 0 ? right : -right;
      }
      even += odd, even_terms += odd_terms;
      const double sum = (even[0] + even[1]) + (even[2] + even[3]),
                   terms = (even_terms[0] + even_terms[1]) + (even_terms[2] + even_terms[3]);
      largest = larger(largest, excess_of(direction_[k] = targets_[k] - sum, terms));
    }
    return largest;
  }

  // Brings the move and the targets to a size of 1, and returns the size that they had.
  GPUPROJ_MEMBER double load(int point) {
    const Side* const sides = systems_.sides[point];
    const double *force = systems_.force.read(point, n_, workspace_[0]),
                 *held = systems_.bound_move.read(point, n_, workspace_[1]),
                 *targets = systems_.row_move.read(point, m_, workspace_[2]);
    double size = 1e-280;
    for (int j = 0; j < n_; ++j) {
      free_[j] = sides[m_ + j] == 0;
      force_[j] = force ? force[j] / root(j) : 0;
      move_[j] = sides[m_ + j] == 0 ? force_[j] : held ? held[j] * root(j) : 0;
      size = larger(size, std::abs(move_[j]));
    }
    active_.clear();
    targets_.clear();
    for (int i = 0; i < m_; ++i) {
      const int row = order_[i];
      if (!sides[row]) continue;
      active_.push_back(i);
      targets_.push_back(targets ? targets[row] / face_.norms[row] : 0);
      size = larger(size, std::abs(targets_.back()));
    }
    for (double& each : move_) each *= 1 / size;
    for (double& each : targets_) each /= size;
    return size;
  }

  // Leaves the transpose of Cholesky's factor, with the inverse of each pivot on the diagonal.
  GPUPROJ_MEMBER void factorize() {
    const int count = static_cast<int>(active_.size());
    const int free = free_count_ = static_cast<int>(std::count(free_.begin(), free_.end(), 1.0));
    // Where few variables are held, it is less work to take their columns off the whole product.
    const bool subtracts = 2 * free > n_;
    const int columns = subtracts ? n_ - free : free;
    columns_.reset(columns, whole_strips(count));
    for (int j = 0, place = 0; j < n_; ++j) {
      if ((free_[j] == 0) != subtracts) continue;
      double* const column = columns_[place++];
      for (int k = 0; k < count; ++k) column[k] = matrix_[active_[k]][j];
    }
    factor_.reset(count, whole_strips(count));
    const int known = free == n_ ? common_ : 0;
    for (int k = 0; k < count; ++k) {
      double* const row = factor_[k];
      if (subtracts) {
        const double* const products = known ? reduced_row(active_[k]) : products_of(active_[k]);
        for (int c = k; c < count; ++c) row[c] = products[active_[c]];
      }
      if (k < known) continue;
      if (columns > 0) add_products(columns_, 0, columns, k, subtracts ? -1 : 1, row);
      add_products(factor_, known, k, k, -1, row);
      divide_by_pivot(row, k, count);
    }
  }

  GPUPROJ_MEMBER void divide_by_pivot(double* row, int k, int count) {
    if (!(row[k] >= least_pivot_)) least_pivot_ = std::isnan(row[k]) ? 0 : row[k];
    const double inverse = 1 / std::sqrt(std::abs(row[k]) + shift_);
    for (int c = k + 1; c < count; ++c) row[c] *= inverse;
    row[k] = inverse;
  }

  // The same as `products_of`, with the common rows eliminated. They are asked for first.
  GPUPROJ_MEMBER const double* reduced_row(int i) {
    std::vector<double>& row = reduced_[i];
    if (!row.empty()) return row.data();
    const double* const products = products_of(i);
    row.assign(products, products + m_);
    for (int k = 0; k < smaller(i, common_); ++k) {
      const double *const other = reduced_[k].data(), share = other[i];
#pragma omp simd
      for (int c = i; c < m_; ++c) row[c] -= share * other[c];
    }
    if (i < common_) divide_by_pivot(row.data(), i, m_);
    return row.data();
  }

  // Of the whole row i with itself and each later one, formed when they are first needed.
  GPUPROJ_MEMBER const double* products_of(int i) {
    std::vector<double>& products = products_[i];
    if (!products.empty()) return products.data();
    products.resize(m_);
    for (int other = i; other < m_; ++other)
      products[other] = dense_dot(matrix_[i], matrix_[other], matrix_.width);
    return products.data();
  }

  GPUPROJ_MEMBER void substitute(double* values) const {
    const int count = factor_.rows;
    for (int k = 0; k < count; ++k) {
      const double *const row = factor_[k], known = values[k] *= row[k];
#pragma omp simd
      for (int c = k + 1; c < count; ++c) values[c] -= known * row[c];
    }
    for (int k = count - 1; k >= 0; --k) {
      const double* const row = factor_[k];
      values[k] = (values[k] - dense_dot(row + k + 1, values + k + 1, count - k - 1)) * row[k];
    }
  }

  void store(int point, double size) {
    for (int j = 0; j < n_; ++j) {
      force_[j] = free_[j] > 0 ? 0 : (force_[j] + size * (pull_[j] - move_[j])) * root(j);
      move_[j] *= size / root(j);
    }
    direction_.assign(m_, 0);
    for (std::size_t k = 0; k < active_.size(); ++k)
      direction_[order_[active_[k]]] = -multipliers_[k] * size / face_.norms[order_[active_[k]]];
    systems_.move.write(point, n_, move_.data());
    systems_.row_force.write(point, m_, direction_.data());
    systems_.bound_force.write(point, n_, force_.data());
  }

  double root(int j) const { return face_.roots ? face_.roots[j] : 1; }

  const FaceProblem& face_;
  const FaceSystems& systems_;
  const int m_, n_;
  std::vector<int> order_;  // of the rows. The first `common_` are active in every point
  double shift_ = 0, least_pivot_ = kInfinity;  // a shift costs a round of refinement
  int common_, free_count_ = 0;
  DenseMatrix matrix_, columns_,
      factor_;  // `columns_` has the free or the held ones, on the active rows
  std::vector<int> active_;
  std::vector<double> free_, force_, move_, pull_;  // by column
  std::vector<double> targets_, multipliers_, direction_, workspace_[3];
  std::vector<std::vector<double>> products_, reduced_;
};

}  // namespace

void solve_dense_faces(const FaceProblem& face, const FaceSystems& systems) {
  const Blocks& blocks = face.problem.blocks;
  // One size serves the whole point, so its variables must all be connected.
  if (blocks.count > 2 ||
      std::count(blocks.of_column.begin(), blocks.of_column.end(), kUnconnected))
    return;
  DenseFaces faces(face, systems);
  for (int point = 0; point < systems.count; ++point) {
    systems.is_done[point] = systems.is_done[point] || faces.solve(point);
  }
}

}  // namespace gpuproj
