#include "cpu/files/plain_rows.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <string>

namespace gpuproj {
namespace {

class Line {
 public:
  Line(std::string_view text, const RowFormat& format)
      : next_(text.data()), end_(next_ + text.size()), format_(format) {}

  bool read(double* point) {
    skip_padding();
    if (next_ == end_ || *next_ == '#') return false;
    for (std::size_t cell = 0; cell < format_.cells; ++cell) {
      const bool is_quoted = take('"');
      const std::int64_t place = format_.places[cell];
      if (place < 0) next_ = is_quoted ? std::find(next_, end_, '"') : end_of_cell();
      if ((place >= 0 && !read_number(point[place])) || (is_quoted && !take('"'))) return false;
      if (!end_cell() || (next_ == end_ && cell + 1 < format_.cells)) return false;
    }
    while (next_ != end_ && end_cell()) continue;  // empty cells
    return next_ == end_;
  }

 private:
  bool is_padding(char c) const { return c == ' ' || (c == '\t' && format_.delimiter != '\t'); }
  bool take(char c) { return next_ != end_ && *next_ == c && ++next_; }

  void skip_padding() {
    while (next_ != end_ && is_padding(*next_)) ++next_;
  }

  const char* end_of_cell() const {
    if (format_.delimiter != ' ') return std::find(next_, end_, format_.delimiter);
    return std::find_if(next_, end_, [&](char c) { return is_padding(c); });
  }

  bool end_cell() {
    const char* const before = next_;
    skip_padding();
    if (next_ == end_) return true;
    if (format_.delimiter == ' ') return next_ != before;
    if (!take(format_.delimiter)) return false;
    skip_padding();
    return true;
  }

  bool read_number(double& value) {
    // Whole numbers of up to 15 digits are exact, and twice as quick so.
    const char *const digits = next_ + (next_ != end_ && *next_ == '-'), *stop = digits;
    std::int64_t whole = 0;
    for (; stop != end_ && stop < digits + 15 && '0' <= *stop && *stop <= '9'; ++stop)
      whole = 10 * whole + (*stop - '0');
    if (stop != digits && (stop == end_ || *stop == format_.delimiter)) {
      value = std::copysign(static_cast<double>(whole), digits == next_ ? 1 : -1);
      next_ = stop;
      return true;
    }
    const std::from_chars_result found = std::from_chars(next_, end_, value);
    next_ = found.ptr;
    return found.ec == std::errc() && std::isfinite(value);
  }

  const char *next_, *const end_;
  const RowFormat& format_;
};

}  // namespace

std::size_t read_plain_rows(std::string_view& text, const RowFormat& format, double* points,
                            std::size_t most) {
  if (format.delimiter == format.decimal) return 0;
  std::size_t rows = 0;
  for (std::string swapped; rows < most; ++rows) {
    const std::size_t length = text.find('\n');
    if (length == text.npos) break;
    std::string_view line = text.substr(0, length);
    if (format.decimal == ',') {
      swapped.resize(length);
      std::transform(line.begin(), line.end(), swapped.begin(), [](char c) {
        return c == ',' ? '.' : c == '.' ? '?' : c;
      });
      line = swapped;
    }
    if (!Line(line, format).read(points + rows * format.point_width)) break;
    text.remove_prefix(length + 1);
  }
  return rows;
}

}  // namespace gpuproj
