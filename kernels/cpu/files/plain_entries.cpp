#include "cpu/files/plain_entries.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <limits>
#include <utility>

namespace gpuproj {
namespace {

class EntryScanner {
 public:
  explicit EntryScanner(std::string_view text) : text_(text) {}

  // Calls `statement` until it fails, and keeps nothing of that last one.
  template <class Statement>
  PlainEntries all(Statement statement) {
    for (; terms_.clear(), (this->*statement)(); found_.length = next_) {
      for (const auto& [name, value] : terms_) {
        found_.statements.push_back(static_cast<std::int64_t>(found_.heads.size()) - 1);
        found_.places.push_back(found_.names.number_of(name));
        found_.values.push_back(value);
      }
    }
    return std::move(found_);
  }

  bool lp_row() {
    skip(" \t\n");
    const std::string_view label = word(":;<>=+");
    if (label.empty() || label.size() > 255 || !take(':') || !lp_term()) return false;
    while (skip(" \t\n"), is_at("+-")) {
      if (!lp_term()) return false;
    }
    const bool is_upper = take('<'), is_lower = !is_upper && take('>');
    double side = 0;
    if (!take('=') || !(skip(" \t\n"), signed_number(side)) || !(skip(" \t"), is_at("\n")))
      return false;
    constexpr double kNoBound = std::numeric_limits<double>::infinity();
    found_.heads.push_back(label);
    found_.sides.push_back(is_upper ? -kNoBound : side);
    found_.sides.push_back(is_lower ? kNoBound : side);
    return true;
  }

  bool lp_inner_term() {
    if (!(skip(" \t\n"), is_at("+-")) || !lp_term()) return false;
    const std::size_t end = next_;
    skip(" \t"), take('\n'), skip(" \t");
    const bool has_sign = is_at("+-");
    next_ = end;
    return has_sign;
  }

  bool mps_line() {
    if (!skip(" \t")) return false;
    const std::string_view variable = word("$");
    while (skip(" \t") && !is_at("\n")) {
      auto& [row, value] = terms_.emplace_back(word("$"), 0);
      if (!skip(" \t") || !signed_number(value)) return false;
    }
    if (terms_.empty() || !take('\n')) return false;
    found_.heads.push_back(variable);
    return true;
  }

 private:
  static bool is_among(char c, std::string_view set) {
    return std::find(set.begin(), set.end(), c) != set.end();
  }

  bool is_at(std::string_view set) const {
    return next_ < text_.size() && is_among(text_[next_], set);
  }

  bool take(char c) { return next_ < text_.size() && text_[next_] == c && ++next_; }

  bool skip(std::string_view set) {
    const std::size_t first = next_;
    while (is_at(set)) ++next_;
    return next_ > first;
  }

  std::string_view word(std::string_view ends) {
    const std::size_t first = next_;
    while (next_ < text_.size() && text_[next_] > ' ' && text_[next_] != '?' && !is_at(ends))
      ++next_;
    return text_.substr(first, next_ - first);
  }

  bool number(double& value) {
    if (!is_at("0123456789.")) return false;
    const auto found = std::from_chars(text_.data() + next_, text_.data() + text_.size(), value);
    next_ = found.ptr - text_.data();
    return found.ec == std::errc() && std::isfinite(value);
  }

  double sign() { return take('-') ? -1 : (take('+'), 1); }

  bool signed_number(double& value) {
    const double factor = sign();
    if (!number(value)) return false;
    value *= factor;
    return true;
  }

  bool lp_term() {
    skip(" \t\n");
    const double factor = sign();
    double value = 1;
    skip(" \t\n");
    if (is_at("0123456789.") && !(number(value) && skip(" \t\n"))) return false;
    if (is_at("0123456789.,/")) return false;
    const std::size_t first = next_;
    constexpr std::string_view kOperators = "+-<>=:;*^[]";
    const std::string_view stem = word(kOperators);
    for (; take('['); word(kOperators)) {
      if (word("[]*^"); !take(']')) return false;
    }
    terms_.emplace_back(text_.substr(first, next_ - first), factor * value);
    return !stem.empty() && !is_spelled(stem, "inf") && !is_spelled(stem, "infinity");
  }

  static bool is_spelled(std::string_view word, std::string_view lower_case) {
    return std::equal(word.begin(), word.end(), lower_case.begin(), lower_case.end(),
                      [](char a, char b) { return (a | ' ') == b; });
  }

  const std::string_view text_;
  std::size_t next_ = 0;
  std::vector<std::pair<std::string_view, double>> terms_;  // of the statement at hand
  PlainEntries found_;
};

}  // namespace

PlainEntries read_lp_rows(std::string_view text) {
  return EntryScanner(text).all(&EntryScanner::lp_row);
}

PlainEntries read_lp_terms(std::string_view text) {
  return EntryScanner(text).all(&EntryScanner::lp_inner_term);
}

PlainEntries read_mps_columns(std::string_view text) {
  return EntryScanner(text).all(&EntryScanner::mps_line);
}

}  // namespace gpuproj
