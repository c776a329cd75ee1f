// The systems of faces.h, a point to a lane: by conjugate gradients, by a factor that they share,
// or by one in each lane.
#pragma once

#include "cpu/base/lanes.h"
#include "cpu/faces/condensed_factor.h"
#include "cpu/faces/faces.h"
#include "cpu/factor/lane_factor.h"
#include "shared/face_system.h"

namespace gpuproj::GPUPROJ_TARGET {

class Faces {
 public:
  Faces(const FaceProblem& face, const Panels* panels, Contest* contest, const FaceSystems& systems,
        const FaceRules& rules)
      : face_(face),
        systems_(systems),
        rules_(rules),
        m_(face.problem.m()),
        n_(face.problem.n()),
        matrix_(face.problem, systems.entries.data),
        memory_(4L * n_ + 6L * m_ + (panels ? panels->dense_columns.size() : 0), Pack(0)),
        force_(memory_.data()),
        norms_(force_ + n_),
        system_(matrix_, face.floor, {norms_ + m_}) {
    if (panels) factor_.emplace(face.problem, matrix_, *panels, rules.precise_shift > 0);
    if (contest) condensed_.emplace(*contest, matrix_);
    for (int i = 0; i < m_; ++i) norms_[i] = Pack(face.norms[i]);
  }

  void run() {
    for (int next = 0;;) {
      int count = 0;
      for (; next < systems_.count && count < kLanes; ++next) {
        if (!systems_.is_done[next]) points_[count++] = next;
      }
      if (count == 0) return;
      std::fill(points_ + count, points_ + kLanes, points_[0]);
      load();
      const Mask is_solved = factor_      ? refine()
                             : condensed_ ? refine_condensed()
                                          : system_.iterate(rules_.most_steps);
      if (any(is_solved)) store();
      for (int lane = 0; lane < count; ++lane)
        systems_.is_done[points_[lane]] = holds_in(is_solved, lane);
      if (!factor_ && !(condensed_ ? any(is_solved) : all(is_solved)))
        return;  // the others would fare no better
    }
  }

 private:
  Mask refine() {
    const double precise = rules_.precise_shift;
    if (is_new_face_) system_.factorize(*factor_, precise > 0 ? precise : kFaceShift);
    if (precise > 0 && (systems_.row_move.data || systems_.bound_move.data))
      system_.reconcile_targets(*factor_, precise);
    // A precise factor leaves only the rounding that dependent rows pass on to each other.
    const Mask is_solved =
        system_.refine(*factor_) <= Pack(precise > 0 ? kFaceResidual : face_.floor);
    if (precise > 0) system_.shorten_multipliers(*factor_, precise);
    return is_solved;
  }

  // Where a point's own constraints depend on others, their forces would not be of least norm.
  Mask refine_condensed() {
    if (is_new_face_) condensed_->factorize(free_, active_);
    const Mask may_solve =
        condensed_->least_pivot() > Pack(systems_.wants_forces() ? kSoundPivot : -kInfinity);
    return any(may_solve) ? may_solve & (system_.refine(*condensed_) <= Pack(face_.floor))
                          : may_solve;
  }

  void gather(Pack* packs, int width, const Input& input) const {
    load_points(packs, width, input, points_);
  }

  void scatter(const Pack* packs, int width, const Output& output) const {
    const auto to = [&](auto* data) {
      decltype(data) vectors[kLanes];
      for (int lane = 0; lane < kLanes; ++lane)
        vectors[lane] = data + static_cast<std::ptrdiff_t>(points_[lane]) * width;
      store_lanes(packs, width, vectors);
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
    load_lanes(active_, m_, sides);
    for (const Side*& each : sides) each += m_;
    load_lanes(free_, n_, sides);
    for (int i = 0; i < m_; ++i) active_[i] = magnitude(active_[i]);
    for (int j = 0; j < n_; ++j) free_[j] = Pack(1) - magnitude(free_[j]);
  }

  void load_own_matrices() {
    const Sparse& rows = face_.problem.rows;
    Pack* const entries = matrix_.entries.data();
    gather(entries, rows.entries(), systems_.entries);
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
    gather(force_, n_, systems_.force);
    gather(move_, n_, systems_.bound_move);
    gather(targets_, m_, systems_.row_move);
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
    for (int i = 0; i < m_; ++i) targets_[i] = targets_[i] * scales_[blocks.of_row[i]];
  }

  void store() {
    const Blocks& blocks = face_.problem.blocks;
    for (int i = 0; i < m_; ++i) multipliers_[i] = multipliers_[i] * sizes_[blocks.of_row[i]];
    for (int j = 0; j < n_; ++j) {
      move_[j] = move_[j] * sizes_[blocks.of_column[j]];
      const bool is_held = systems_.bound_force.data && any(free_[j] == Pack(0));
      const Pack rest =
          is_held ? force_[j] - move_[j] + matrix_.columns.times(j, multipliers_).sum : Pack(0);
      force_[j] = choose(free_[j] > Pack(0), Pack(0), rest);
      if (!face_.roots) continue;
      move_[j] = move_[j] * Pack(1 / face_.roots[j]);
      force_[j] = force_[j] * Pack(face_.roots[j]);
    }
    for (int i = 0; i < m_; ++i) multipliers_[i] = (Pack(0) - multipliers_[i]) / norms_[i];
    scatter(move_, n_, systems_.move);
    scatter(multipliers_, m_, systems_.row_force);
    scatter(force_, n_, systems_.bound_force);
  }

  const FaceProblem& face_;
  const FaceSystems& systems_;
  const FaceRules rules_;
  const int m_, n_;
  int points_[kLanes];
  const Side* last_sides_ = nullptr;  // the face that all lanes have, if they share one
  bool is_new_face_ = true;
  LaneMatrix matrix_;
  std::optional<LaneFactor<Pack>> factor_;
  std::optional<CondensedFactor> condensed_;
  Packs memory_;
  Pack *const force_, *const norms_;
  const FaceSystem<Pack, Algebra<Pack>> system_;
  Pack *const free_ = system_.free, *const move_ = system_.move, *const active_ = system_.active;
  Pack *const targets_ = system_.targets, *const multipliers_ = system_.multipliers;
  Packs sizes_, scales_;  // by block
};

static void solve_faces(const FaceProblem& face, const Panels* panels, Contest* contest,
                        const FaceSystems& systems, const FaceRules& rules) {
  Faces(face, panels, contest, systems, rules).run();
}

}  // namespace gpuproj::GPUPROJ_TARGET
