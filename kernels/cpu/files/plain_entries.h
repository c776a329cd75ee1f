// The bulk of an LP or MPS file: coefficients as programs write them.
//
// Each reader stops before anything unusual, for Python to judge. That includes "?", which stands
// for every character beyond ASCII.
#pragma once

#include <cstdint>
#include <string_view>
#include <unordered_map>
#include <vector>

namespace gpuproj {

// In the order in which they come.
class Words {
 public:
  std::int64_t number_of(std::string_view word) {
    const auto [place, is_new] = numbers_.try_emplace(word, all.size());
    if (is_new) all.push_back(word);
    return place->second;
  }

  std::vector<std::string_view> all;

 private:
  std::unordered_map<std::string_view, std::int64_t> numbers_;
};

struct PlainEntries {
  std::size_t length = 0;  // of the text that was read
  Words names;             // of the variables in LP, and of the rows in MPS
  // A row of LP or a line of MPS is a statement. Each has its label or its variable here.
  std::vector<std::string_view> heads;
  std::vector<std::int64_t> statements, places;  // of each entry: in `heads`, and in `names`
  std::vector<double> values, sides;             // the latter has both bounds of each row of LP
};

PlainEntries read_lp_rows(std::string_view text);
// Those that have a sign before and after them. Another name might be a label or open a section.
PlainEntries read_lp_terms(std::string_view text);
PlainEntries read_mps_columns(std::string_view text);

}  // namespace gpuproj
