#pragma once

#include "cpu/files/plain_rows.h"
#include "python/arrays.h"

namespace gpuproj {

// It returns the number of rows, and the offset after them.
inline void bind_plain_rows(nb::module_& module) {
  module.def("read_plain_rows",
             [](const nb::bytes& data, std::size_t offset, int delimiter, int decimal,
                const Vector<const std::int64_t>& places,
                const nb::ndarray<double, nb::ndim<2>, nb::c_contig, nb::device::cpu>& points) {
               const auto width = static_cast<std::int64_t>(points.shape(1));
               const auto fits = [&](std::int64_t place) { return place < width; };
               require(offset <= data.size() &&
                           std::all_of(places.data(), places.data() + places.size(), fits),
                       "the rows do not fit");
               std::string_view text(data.c_str() + offset, data.size() - offset);
               const RowFormat format{static_cast<char>(delimiter), static_cast<char>(decimal),
                                      places.data(), places.size(), points.shape(1)};
               const std::size_t rows =
                   read_plain_rows(text, format, points.data(), points.shape(0));
               return nb::make_tuple(rows, data.size() - text.size());
             });
}

}  // namespace gpuproj
