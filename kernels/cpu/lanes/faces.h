// The systems of cpu/faces.h, a point to a lane: by conjugate gradients, or by a factor in each
// lane.
//
// The move is a projection onto the face's subspace, and both methods work on its dual. Both start
// from zero and stay in the range of the rows, so dependent rows get the forces of least norm.
#pragma once

#include "cpu/faces.h"
#include "cpu/lanes/matrix.h"
#include "cpu/lanes/panel_factor.h"
#include "shared/face_rules.h"

namespace gpuproj::GPUPROJ_TARGET {

class Faces {
 public:
  Faces(const FaceProblem& face, const Panels* panels, const FaceSystems& systems)
      : face_(face),
        systems_(systems),
        m_(face.problem.m()),
        n_(face.problem.n()),
        matrix_(face.problem, systems.entries.data),
        free_(n_),
        force_(n_),
        move_(n_),
        pull_(n_),
        active_(m_),
        norms_(m_),
        targets_(m_),
        multipliers_(m_),
        residual_(m_),
        direction_(m_) {
    if (panels) direction_.resize(factor_.emplace(*panels).nodes());
    for (int i = 0; i < m_; ++i) norms_[i] = Pack(face.norms[i]);
  }

  void run(int most_steps) {
    for (int next = 0;;) {
      for (count_ = 0; next < systems_.count && count_ < kLanes; ++next) {
        if (!systems_.is_done[next]) points_[count_++] = next;
      }
      if (count_ == 0) return;
      for (int lane = count_; lane < kLanes; ++lane) points_[lane] = points_[0];
      load();
      if (factor_) {
        refine();
      } else if (!iterate(most_steps)) {
        return;  // the others would fare no better
      }
      store();
    }
  }

 private:
  void gather(Packs& packs, const Input& input) const { load_points(packs, input, points_); }

  void scatter(const Packs& packs, int width, const Output& output) const {
    const auto to = [&](auto* data) {
      decltype(data) vectors[kLanes];
      for (int lane = 0; lane < kLanes; ++lane)
        vectors[lane] = data + static_cast<std::ptrdiff_t>(points_[lane]) * width;
      store_lanes(packs, vectors);
    };
    if (!output.data) return;
    output.is_single ? to(static_cast<float*>(output.data)) : to(static_cast<double*>(output.data));
  }

  void load_faces() {
    const Side* sides[kLanes];
    is_new_face_ = systems_.entries.data || !last_sides_;
    for (int lane = 0; lane < kLanes; ++lane) {
      sides[lane] = systems_.sides[points_[lane]];
      is_new_face_ = is_new_face_ || std::memcmp(sides[lane], last_sides_, m_ + n_) != 0;
    }
    if (!is_new_face_) return;
    const auto is_first = [&](const Side* each) {
      return std::memcmp(each, sides[0], m_ + n_) == 0;
    };
    last_sides_ = std::all_of(sides, sides + kLanes, is_first) ? sides[0] : nullptr;
    load_lanes(active_, sides);
    for (const Side*& each : sides) each += m_;
    load_lanes(free_, sides);
    for (Pack& side : active_) side = magnitude(side);
    for (Pack& side : free_) side = Pack(1) - magnitude(side);
  }

  void load_own_matrices() {
    const Sparse& rows = face_.problem.rows;
    Packs& entries = matrix_.rows.own;
    gather(entries, systems_.entries);
    for (int i = 0; i < m_; ++i) {
      Pack largest(1e-300), squares(0);
      for (int p = rows.start[i]; p < rows.start[i + 1]; ++p) {
        if (face_.roots) entries[p] = entries[p] * Pack(1 / face_.roots[rows.index[p]]);
        largest = larger(largest, magnitude(entries[p]));
      }
      const Pack scale = Pack(1) / largest;  // so that the squares stay in range
      for (int p = rows.start[i]; p < rows.start[i + 1]; ++p)
        squares += (scale * entries[p]) * (scale * entries[p]);
      norms_[i] = choose(squares > Pack(0), largest * square_root(squares), Pack(1));
      const Pack inverse = Pack(1) / norms_[i];
      for (int p = rows.start[i]; p < rows.start[i + 1]; ++p) entries[p] = entries[p] * inverse;
    }
    matrix_.copy_rows_to_columns();
  }

  // Each block is brought to a size of 1, so that a huge one excuses no other.
  void load() {
    const Blocks& blocks = face_.problem.blocks;
    const Pack zero(0);
    load_faces();
    if (systems_.entries.data) load_own_matrices();
    gather(force_, systems_.force);
    gather(move_, systems_.bound_move);
    gather(targets_, systems_.row_move);
    sizes_.assign(blocks.count, Pack(1e-280));
    for (int j = 0; j < n_; ++j) {
      if (face_.roots) {
        force_[j] = force_[j] * Pack(1 / face_.roots[j]);
        move_[j] = move_[j] * Pack(face_.roots[j]);
      }
      move_[j] = choose(free_[j] > zero, force_[j], move_[j]);
      sizes_[blocks.of_column[j]] = larger(sizes_[blocks.of_column[j]], magnitude(move_[j]));
    }
    for (int i = 0; i < m_ && systems_.row_move.data; ++i) {
      targets_[i] = choose(active_[i] > zero, targets_[i] / norms_[i], zero);
      sizes_[blocks.of_row[i]] = larger(sizes_[blocks.of_row[i]], magnitude(targets_[i]));
    }
    scales_.resize(blocks.count);
    for (int block = 0; block < blocks.count; ++block) scales_[block] = Pack(1) / sizes_[block];
    for (int j = 0; j < n_; ++j) move_[j] = move_[j] * scales_[blocks.of_column[j]];
    for (int i = 0; i < m_; ++i) {
      targets_[i] = targets_[i] * scales_[blocks.of_row[i]];
      multipliers_[i] = zero;
    }
  }

  // Returns its largest entry.
  Pack find_residual(Packs& residual) const {
    Pack largest(0);
    for (int i = 0; i < m_; ++i) {
      residual[i] = active_[i] * (targets_[i] - matrix_.rows.dot(i, move_.data()));
      largest = larger(largest, magnitude(residual[i]));
    }
    return largest;
  }

  void refine() {
    if (is_new_face_) {
      for (int i = 0; i < m_; ++i)
        residual_[i] = choose(active_[i] > Pack(0), Pack(kFaceShift), Pack(kOut));
      factor_->factorize(free_.data(), residual_.data(), matrix_.own_entries());
    }
    Pack last_change(1);
    for (int round = 0; round < kMostRefinements; ++round) {
      find_residual(direction_);
      factor_->solve(direction_);
      for (int i = 0; i < m_; ++i) multipliers_[i] += direction_[i] = active_[i] * direction_[i];
      Pack change(0), size(0);
      for (int j = 0; j < n_; ++j) {
        const Pack step = free_[j] * matrix_.columns.dot(j, direction_.data());
        move_[j] += step;
        change = larger(change, magnitude(step));
        size = larger(size, magnitude(move_[j]));
      }
      if (round > 0 && !any(needs_refinement(change, last_change, size))) return;
      last_change = change;
    }
  }

  // Returns whether all lanes converged.
  bool iterate(int most_steps) {
    const Pack zero(0);
    Pack error = find_residual(residual_), energy(0), last_energy(kInfinity);
    for (int i = 0; i < m_; ++i) {
      energy += residual_[i] * residual_[i];
      direction_[i] = zero;
    }
    for (int step = 0;; ++step) {
      const Mask is_live = error > Pack(kFaceResidual);
      if (!any(is_live)) return all(energy == energy);
      if (step == most_steps) return false;
      const Pack share = choose(is_live, energy / last_energy, zero);
      for (int i = 0; i < m_; ++i) direction_[i] = residual_[i] + share * direction_[i];
      Pack curvature(1e-300);
      for (int j = 0; j < n_; ++j) {
        pull_[j] = free_[j] * matrix_.columns.dot(j, direction_.data());
        curvature += pull_[j] * pull_[j];
      }
      const Pack length = choose(is_live, energy / curvature, zero);
      for (int j = 0; j < n_; ++j) move_[j] += length * pull_[j];
      last_energy = std::exchange(energy, zero);
      error = zero;
      for (int i = 0; i < m_; ++i) {
        multipliers_[i] += length * direction_[i];
        residual_[i] -= length * active_[i] * matrix_.rows.dot(i, pull_.data());
        energy += residual_[i] * residual_[i];
        error = larger(error, magnitude(residual_[i]));
      }
    }
  }

  void store() {
    const Blocks& blocks = face_.problem.blocks;
    for (int i = 0; i < m_; ++i) multipliers_[i] = multipliers_[i] * sizes_[blocks.of_row[i]];
    for (int j = 0; j < n_; ++j) {
      move_[j] = move_[j] * sizes_[blocks.of_column[j]];
      const bool is_held = systems_.bound_force.data && any(free_[j] == Pack(0));
      const Pack rest =
          is_held ? force_[j] - move_[j] + matrix_.columns.dot(j, multipliers_.data()) : Pack(0);
      force_[j] = choose(free_[j] > Pack(0), Pack(0), rest);
      if (!face_.roots) continue;
      move_[j] = move_[j] * Pack(1 / face_.roots[j]);
      force_[j] = force_[j] * Pack(face_.roots[j]);
    }
    for (int i = 0; i < m_; ++i) multipliers_[i] = (Pack(0) - multipliers_[i]) / norms_[i];
    scatter(move_, n_, systems_.move);
    scatter(multipliers_, m_, systems_.row_force);
    scatter(force_, n_, systems_.bound_force);
    for (int point : points_) systems_.is_done[point] = true;
  }

  const FaceProblem& face_;
  const FaceSystems& systems_;
  const int m_, n_;
  int points_[kLanes], count_ = 0;
  const Side* last_sides_ = nullptr;  // the face that all lanes have, if they share one
  bool is_new_face_ = true;
  LaneMatrix matrix_;
  std::optional<PanelFactor<Pack>> factor_;
  Packs free_, force_, move_, pull_;                                     // by column
  Packs active_, norms_, targets_, multipliers_, residual_, direction_;  // by row
  Packs sizes_, scales_;                                                 // by block
};

static void solve_faces(const FaceProblem& face, const Panels* panels, const FaceSystems& systems,
                        int most_steps) {
  Faces(face, panels, systems).run(most_steps);
}

}  // namespace gpuproj::GPUPROJ_TARGET
