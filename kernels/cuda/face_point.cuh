// One point's part of `FaceSystems`, in the variables that its weights' roots scale.
#pragma once

#include "cuda/workspace.cuh"
#include "shared/side.h"

namespace gpuproj {

struct FacePoint {
  __device__ FacePoint(const FaceProblem& shared, const FaceSystems& all, int index)
      : problem(shared),
        systems(all),
        point(index),
        m(shared.pattern.m),
        n(shared.pattern.n),
        sides(static_cast<const Side*>(all.sides.data) + index * all.sides.stride) {}

  __device__ double read(const Table& table, int k) const {
    return Vector(table, point).or_zero(k);
  }

  __device__ static bool is_usable(double root) { return root >= 1.5e-154 && root < infinity(); }
  __device__ double own_root(int j) const {
    return systems.weights.data ? square_root(read(systems.weights, j)) : 1;
  }
  __device__ double root(int j) const { return problem.roots ? problem.roots[j] : own_root(j); }

  // A division in float64 is slow, so a call with no weights skips it.
  __device__ double over(double value, double root) const {
    return problem.roots || systems.weights.data ? value / root : value;
  }

  __device__ double force(int j, double root) const {
    const double given = over(read(systems.force, j), root);
    return systems.y_move.data ? given + read(systems.y_move, j) * root : given;
  }
  __device__ double held(int j, double root) const { return read(systems.bound_move, j) * root; }

  // `pull` is that of the rows.
  __device__ void write_column(int j, bool is_free, double move, double pull) const {
    const double scale = root(j);
    const bool has_force = !is_free && systems.bound_force.data;
    fill_column(j, move * scale, over(move, scale),
                has_force ? (force(j, scale) - move + pull) * scale : 0);
  }

  __device__ void fill_column(int j, double weighed, double move, double force) const {
    const long long place = static_cast<long long>(point) * n + j;
    write(systems.weighed_move, place, weighed);
    write(systems.move, place, move);
    write_force(systems.bound_force, systems.upper_bound_force, place, sides[m + j], force);
  }

  __device__ void write_row(int i, double force) const {
    write_force(systems.row_force, systems.upper_row_force, static_cast<long long>(point) * m + i,
                sides[i], force);
  }

  // What a point with no answer gets.
  __device__ double blank() const { return systems.upper_bound_force.data ? not_a_number() : 0; }

  __device__ static void write_force(const Output& lower, const Output& upper, long long place,
                                     Side side, double force) {
    if (!upper.data) return write(lower, place, force);
    const bool is_lost = force != force;
    write(lower, place, side > 0 || is_lost ? force : 0);
    write(upper, place, side < 0 || is_lost ? force : 0);
  }

  const FaceProblem& problem;
  const FaceSystems& systems;
  const int point, m, n;
  const Side* const sides;
};

}  // namespace gpuproj
