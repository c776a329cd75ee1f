// One row of a batch that `minimize` works on. gpuproj/_call/descent.py mirrors these layouts.
//
// Values, gradients and multipliers are the caller's times `scale`.
#pragma once

#include "shared/algebra.h"

namespace gpuproj {

constexpr int kMostPastValues = 10;
constexpr int kListPiece = 32;

// gpuproj.Status, and one more.
enum Ending : int { kRunning = -1, kMinimized, kNotANumber = 2, kStuck, kOutOfSteps, kEndless = 6 };

// What a running row's next trial is for.
enum Phase : int {
  kDescending,
  kLastStep,       // a step, after which the point is checked
  kProbing,        // see check.h
  kToNewtonPoint,  // that of a check which has refuted x
  kToOrigin,
};

struct DescentRules {
  double tol;
  double noise;     // of a value, over its terms
  double rounding;  // of a gradient, likewise
  double most_steps;
  double past_values;  // that the line search compares with
  double cycle;        // the steps that keep one BB quotient
  double pairs;        // of moves and their responses. With none, the norm is plain too
  double backtracks_on_segment;
  double projects;      // and otherwise the method finds its own targets
  double most_probes;   // of one check
  double probe_length;  // as a share of a variable's reach
};

struct DescentState {
  double ending, steps, value, residual, step, scale, phase;  // Python reads these
  double needs_target, rejections, idle_steps, has_met_nan;
  double share, slope, length;  // of the way to the target; the slope and the squares of all of it
  double least_value, least_residual;
  double extent;            // the size of x
  double largest_extent;    // since the origin was last tried
  double gap, energy;       // see residual.h
  double bend;              // the last move times its response
  double has_inequalities;  // with multipliers
  double pairs, newest_pair;
  double is_weighted, advantage, spread, middle, flatness;  // see diagonal.h
  double stride;              // how many times its last move the face phase may go
  double is_shifted, forces;  // see `set_force`
  double damping;             // see dense.h; zero before that has begun
  double refutations, refuted_steps, refuted_gap;  // their count, and where the last one was
  double probes, attempts, is_sweep, has_widened, probe_step;  // see check.h
  double newton_length, gain, unclaimed;  // the last is what the active constraints' slack costs
};

// Where a step's projection is set up. The last two may be null.
struct Slot {
  double *y, *start, *weights, *metric;
};

struct DescentRow {
  GPUPROJ_MEMBER DescentRow(int m, int n, int pairs, Pieces<double> memory)
      : x(memory.take(n)),
        gradient(memory.take(n)),
        trial(memory.take(n)),
        multipliers(memory.take(m)),
        excesses(memory.take(kMostPastValues)),
        direction(memory.take(n + m)),
        pull(memory.take(n)),
        is_held(memory.take(n)),
        sizes(memory.take(n)),
        force(memory.take(n)),
        by_row(memory.take(m)),
        diagonal(memory.take(n)),
        rest(memory.next),
        most_pairs(pairs) {}

  double *const x, *const gradient, *const trial, *const multipliers;  // Python reads these
  double* const excesses;              // of the past values over the present one
  double* const direction;             // to the target, and then what that does to the rows
  double* const pull;                  // A'multipliers
  double* const is_held;               // by a bound, in the last projection
  double* const sizes;                 // see residual.h
  double *const force, *const by_row;  // workspace
  double* const diagonal;
  double* const rest;  // for diagonal.h, secants.h and check.h
  const int most_pairs;
};

}  // namespace gpuproj
