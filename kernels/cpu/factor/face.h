// The active set: which rows are held at a bound, and which columns are free of theirs.
#pragma once

#include <cstdint>
#include <vector>

namespace gpuproj {

// An inequality's state is the sign that its multiplier may take.
using State = std::int8_t;
constexpr State kAtRowUpper = -1, kInactive = 0, kAtRowLower = 1, kEquality = 2;
constexpr State kFree = 0, kAtLower = 1, kAtUpper = 2;

inline State column_state(double value, double lower, double upper) {
  return static_cast<State>(value <= lower ? 1LL : value >= upper ? 2LL : 0LL);
}

inline bool has_wrong_sign(State row, double multiplier) {
  return (row != kEquality) & (row * multiplier < 0);
}

struct Face {
  Face(int m, int n) : rows(m, kInactive), columns(n, kAtLower) {}

  bool is_active(int i) const { return rows[i] != kInactive; }
  bool is_free(int j) const { return columns[j] == kFree; }
  bool operator==(const Face& other) const {
    return rows == other.rows && columns == other.columns;
  }

  std::vector<State> rows, columns;
};

// Counted, not timed, so that every decision repeats. One unit is about one sparse multiply-add.
struct Effort {
  double work = 0;
  int iterations = 0;
  int updates = 0;
  int factorizations = 0;
};

}  // namespace gpuproj
