// The bulk of a CSV file: rows of plain numbers, converted by the standard library.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

namespace gpuproj {

struct RowFormat {
  char delimiter, decimal;     // a space stands for any run of spaces and tabs
  const std::int64_t* places;  // for each cell, its place in a point, or -1 if it is ignored
  std::size_t cells, point_width;
};

// Reads at most `most` rows, and removes them from `text`. It stops at the first line that has
// anything unusual, for Python to judge. Returns the number of rows.
std::size_t read_plain_rows(std::string_view& text, const RowFormat& format, double* points,
                            std::size_t most);

}  // namespace gpuproj
