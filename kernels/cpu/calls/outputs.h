// Where a chunk's results go, and the chunk of those of its points that need another try.
#pragma once

#include <cstring>

#include "cpu/routes/tables.h"

namespace gpuproj {

// The statuses start as kTimeLimit, and the rest of them as zeros.
struct Outputs {
  Answers answers;
  Stage* stages;
  PerPoint<std::int32_t> counters;
};

// Some points of a chunk, as a chunk of their own with room for its results.
class Leftovers {
 public:
  // It takes those for which is_wanted(status).
  template <class IsWanted>
  Leftovers(const Problem& problem, const Given& whole, const Outputs& results, IsWanted is_wanted)
      : given(whole),
        whole_(results),
        m_(problem.m()),
        x_bytes_(problem.n() * (results.answers.is_single ? 4 : 8)) {
    for (int point = 0; point < whole.count; ++point) {
      if (is_wanted(results.answers.status[point])) points_.push_back(point);
    }
    const int count = given.count = static_cast<int>(points_.size());
    std::vector<double> scratch;
    for (const Given::Field& field : Given::kFields) {
      const Input& source = whole.*field.input;
      if (!source.data || !source.stride) continue;
      const int width = static_cast<int>(source.stride);
      const PerPoint<double> table = tables_.zeros(count, width);
      for (int at = 0; at < count; ++at)
        std::copy_n(source.read(points_[at], width, scratch), width, table[at]);
      given.*field.input = {table.data, width};
    }
    statuses_.assign(count, Answers::kTimeLimit);
    stages_.resize(count);
    counters_.resize(count * kCounters);
    out.answers = {tables_.zeros(count, problem.n()).data, results.answers.is_single,
                   tables_.zeros(count, m_).data, tables_.zeros(count, 1).data, statuses_.data()};
    out.stages = stages_.data();
    out.counters = {counters_.data(), kCounters};
  }

  void copy_back() const {
    const Answers &own = out.answers, &all = whole_.answers;
    for (int at = 0; at < given.count; ++at) {
      const int point = points_[at];
      std::memcpy(static_cast<char*>(all.x) + point * x_bytes_,
                  static_cast<char*>(own.x) + at * x_bytes_, x_bytes_);
      std::copy_n(own.multipliers + at * m_, m_, all.multipliers + point * m_);
      all.errors[point] = own.errors[at];
      all.status[point] = own.status[at];
      whole_.stages[point] = stages_[at];
      for (int k = 0; k < kCounters; ++k) whole_.counters[point][k] += out.counters[at][k];
    }
  }

  Given given;
  Outputs out;

 private:
  const Outputs& whole_;
  const std::ptrdiff_t m_, x_bytes_;
  Tables tables_;
  std::vector<int> points_;
  std::vector<Answers::Status> statuses_;
  std::vector<Stage> stages_;
  std::vector<std::int32_t> counters_;
};

}  // namespace gpuproj
