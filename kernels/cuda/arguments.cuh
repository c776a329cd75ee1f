// The kernels' arguments. gpuproj/_cuda/structs.py reads its layouts from this file, which
// therefore holds nothing but plain structs.
#pragma once

namespace gpuproj {

// The caller's array, one point a row. A stride of 0 shares one row, and null stands for zeros.
struct Table {
  const void* data;
  long long stride;
  int is_single;
};

struct Output {
  void* data;  // null where it is not wanted
  int is_single;
};

// Working memory, one point a row.
struct Vectors {
  double* data;
  long long stride;
};

// Where a sparse matrix has entries. Its values stand apart, in the order of the rows.
struct Pattern {
  int m, n, entries, blocks, partials;
  const int *rows, *columns;                // in the layout of lines.cuh
  const int *row_sources, *column_sources;  // the entry behind each place of that layout
  const int *row_starts, *entry_columns;
  const int *row_blocks, *column_blocks;
};

// The caller's polyhedron.
struct Model {
  Pattern pattern;
  int has_own_entries, loose_count;
  const int* loose_columns;       // those in no row
  const double* to_unit;          // for a shared matrix
  const double* inverse_weights;  // null without weights
};

// Four tables as wide as x, four as wide as the multipliers, and three others. Those of the start
// and of the terms are null where the call has none.
struct Given {
  Table y, lower, upper, weights, row_lower, row_upper, start, penalty, entries, metric, cost;
  int count;
};

struct Results {
  Output x;
  double *multipliers, *errors;
  double* rays;  // if it is null, a ray takes the place of the multipliers
  int* reports;
  double tol;
};

// What a layer returns, or keeps for its derivatives. Each may be null.
struct Handed {
  Output x, multipliers;
  signed char *statuses, *sides;
  const int* reports;
  int digits, least_exponent;  // of a half format that x is rounded to, unless they are 0
};

struct Axis {
  long long size, stride;
};

// An array of any layout, from its last axis on. Those that it lacks have a size of 0.
struct Scattered {
  const void* data;
  long long first, count;  // the entries to take, in the order of rows
  Axis a, b, c, d, e, f, g, h;
};

// Presolve and scaling: see kernels/cpu/reduction/reduction.h.
struct Mapping {
  int levels;  // of the pushes, which within one level do not depend on each other
  const int *columns, *reduced_columns, *reduced_rows, *lower_sources, *upper_sources;
  const int *row_varies, *column_varies, *level_starts, *push_rows, *push_starts, *push_columns;
  const double *row_lower, *row_upper, *lower, *upper, *row_norms, *column_scales, *row_factors;
  const double *fixed_parts, *tightened_lower, *tightened_upper, *least_weight;
  const double *push_signs, *push_values, *push_bounds;
};

// A chunk on the reduced problem.
struct Points {
  int count, m, n;
  Vectors y, x, multipliers, row_lower, row_upper, lower, upper, entries;
  Vectors penalty;  // null where all rows are hard
  // A point's own, or with a stride of 0 the call's: see `OwnScales`. The norms follow the factors.
  Vectors column_scales, row_factors;
  Vectors sizes, states, scratch;
  Vectors candidates;    // for the caller's x, in float64
  float* single_bounds;  // the four bounds end to end, for those that the points share
  int *progress, *reports;
};

// The values are in the precision of the phase.
struct Sparsa {
  const int *rows, *columns;
  const void *row_values, *column_values, *row_weights;
  double tolerance, budget;
};

// The streaming kernels' memory.
struct Tiles {
  int slots, blocks;  // the blocks share a tile's lines
  long long point_entries;
  void *memory, *totals;
  int *slot_points, *verdicts;
};

// An LDL' factor with room for every face. Its columns stand in the order of their levels in the
// elimination tree, each with its diagonal first. A node is a row, or m + k for a dense column.
struct Schedule {
  int nodes, entries, levels;
  int negative_nodes;  // the first ones: see shared/program/system.h
  const int *level_starts, *column_starts, *entry_nodes, *entry_pivots, *dense_columns;
  const int *product_starts, *product_pairs;  // for each entry, the entries of A that form it
  const int *update_starts, *update_pairs;    // for each entry, the earlier ones that update it
  const int *row_starts, *row_pairs;          // for each column, its row's entries and their nodes
};

// The reduced problem, for the methods that factor.
struct Factored {
  Pattern pattern;
  Schedule schedule;
  const double *to_given, *to_unit;
  double shift;
};

// See kernels/cpu/factor/program_layout.h. Without kept columns, the system is the scaled matrix.
struct Programs {
  Pattern pattern, system;
  Schedule schedule;
  const int *column_starts, *column_rows, *column_sources, *coupling_starts, *coupling_columns;
  const int *kept_columns, *edge_starts, *nodes;
  const double *values, *scaled_values, *system_values, *row_scales, *column_scales;
  const double *weights, *couplings, *scaled_couplings;
  int kept, edges, has_own_entries, breaks_ties;
};

struct ProgramCall {
  double aim;
  int may_start, follows, has_only_equalities;
};

// A matrix that all points share, with its values in the layout of lines.cuh too.
struct Arranged {
  int m, n, partials;
  const int *rows, *columns;
  const double *row_values, *column_values;
};

// A matrix with its equalities eliminated: see elimination.cuh. A constraint is one of its other
// rows, or a variable with a bound.
struct Elimination {
  Arranged equalities, inverse;  // E, and the inverse of the Cholesky factor of E E'
  const int *equality_rows, *row_constraints, *column_constraints;  // see `Role`
  const double *norms, *normals, *normals_by_column, *gram;
  int constraints, dimensions;
  int capacity, shared_capacity;  // the most constraints in a factor, and in one in shared memory
};

// A matrix whose variables form a table: see table_share.cuh.
struct Coupling {
  int height, width, rows_a_block, blocks;
  int lane_bits;  // of the least power of two that holds the width
  const int *table_rows, *coupling_rows, *variables;  // the last has -1 in an empty cell
  const double *row_entries, *column_entries;         // by cell
  const float *rough_row_entries, *rough_column_entries, *rough_squares;  // the last, by column
};

// See kernels/cpu/faces/faces.h. Without levels in its schedule, it takes conjugate gradients.
struct FaceProblem {
  Pattern pattern;
  Schedule schedule;
  const double *values, *roots, *norms;
  const int* column_entries;  // where no column has two: its entry, or -1
  const int* entry_rows;
  double floor;
  int most_steps;
};

// A change in y acts as the force that the weights make of it.
struct FaceSystems {
  int count;
  Table sides, y_move, force, row_move, bound_move, entries, weights;
  Output weighed_move, move, row_force, bound_force;
  // With these, the last two get only the forces on lower bounds, and a point with no answer NaN.
  Output upper_row_force, upper_bound_force;
  Vectors scratch;
  double* shared_rows;  // where the points share the call's matrix: its norms, then its unit rows
  int* is_open;
};

// See kernels/cpu/methods/descent/descent.h.
struct Descent {
  const double* rules;
  Vectors states, memory;
  const long long* rows;
  Vectors y, starts, weights, metrics, dense, scratch;
  int* endings;  // by slot
};

// Dense matrices, one a point. A step of 0 shares one.
struct Stack {
  const double* data;
  long long point_step, row_step, column_step;
};

struct Metric {
  Pattern pattern;
  const double* values;
  Pattern joined;  // that of A, with the blocks that rows or the metric connect
};

}  // namespace gpuproj
