// The layout of a lone point's factor, where its arithmetic is worth dense blocks.
//
// A supernode is some neighbouring columns of L, stored column by column with one list of rows.
#pragma once

#include <vector>

#include "cpu/factor/analysis.h"

namespace gpuproj {

constexpr int kSupernodeWidth = 32;

struct Supernodes {
  struct Supernode {
    int first, width, height;  // its own columns are the first of its rows
    int first_row;             // in `rows`
    std::ptrdiff_t first_entry;
    int first_update;
  };

  // The rows of an earlier supernode from `top` on, of which `count` are columns of this one.
  struct Update {
    int source, top, count;
  };

  explicit Supernodes(const Analysis& analysis);

  const Analysis& analysis;
  std::ptrdiff_t entries = 0;
  int tallest = 0;
  std::vector<Supernode> supernodes;  // and one more, which ends the last one's updates
  std::vector<int> rows;
  std::vector<Update> updates;
  std::vector<int> places_in_columns;  // for each entry of the analysis's rows
};

}  // namespace gpuproj
