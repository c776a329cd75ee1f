// The derivative of a projection: the linear system that holds on the face of each answer.
//
// With W the weights, R the active rows and E the held variables, it is the symmetric
//
//     W move + R' row_force + E' bound_force = force,   R move = row_move,   E move = bound_move.
#pragma once

#include "cpu/base/given.h"
#include "cpu/base/table.h"
#include "shared/side.h"

namespace gpuproj {

constexpr double kSoundPivot = 1e-5;  // above it, a row clearly depends on no others

// The matrix over the roots of the weights, with unit rows.
struct FaceProblem {
  const Problem& problem;
  const double* roots;  // null without weights
  const double* norms;  // that the rows had
  double floor;         // what a residual may have beyond its rounding
};

struct FaceRules {
  int most_steps;        // of conjugate gradients
  double precise_shift;  // for a factor of twice the digits, or else 0
};

// Its dtype is the caller's. It may be null, where it is not wanted.
struct Output {
  void* data = nullptr;
  bool is_single = false;

  // The point's own row, where that is float64, and otherwise `workspace`.
  double* place(int point, int width, double* workspace) const;
  void write(int point, int width, const double* values) const;
};

struct FaceSystems {
  bool wants_forces() const { return row_force.data || bound_force.data; }

  int count;
  PerPoint<const Side> sides;                  // the rows', then the variables'
  Input force, row_move, bound_move, entries;  // null stands for zeros, or for the shared matrix
  Output move, row_force, bound_force;
  bool* is_done;  // a method takes the points that are not, and marks those that it solves
};

// Of the answers x with those multipliers. Only the bounds and the penalty of `limits` are read.
void find_sides(const Problem& problem, const Given& limits, const Input& x,
                const Input& multipliers, PerPoint<Side> sides);

// Solves the points that are lost, and gives NaN to those whose right-hand side is not finite.
void settle_hopeless_faces(const Problem& problem, const FaceSystems& systems);

// Where no variable is in two rows, the system is diagonal.
void solve_disjoint_faces(const FaceProblem& face, const FaceSystems& systems);

// Where row i is a multiple of x[i + 1] - x[i], the pooled variables move as one. It leaves the
// points that hold a variable, and all if the rows move.
void solve_pooled_faces(const FaceProblem& face, const FaceSystems& systems);

// It leaves all points if the bounds move.
void solve_table_faces(const FaceProblem& face, const VariableTable& table,
                       const FaceSystems& systems);

// For a shared matrix that is mostly nonzero. It may leave any of the points.
void solve_dense_faces(const FaceProblem& face, const FaceSystems& systems);

}  // namespace gpuproj
