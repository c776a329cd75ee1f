#pragma once

#include "cpu/files/plain_entries.h"
#include "python/arrays.h"

namespace gpuproj {

// Each returns the fields of `Entries` in gpuproj/_files/plain_entries.py, or None.
inline void bind_plain_entries(nb::module_& module) {
  const auto bind = [&](const char* name, PlainEntries (*read)(std::string_view)) {
    module.def(name, [read](const nb::bytes& data, std::size_t offset) -> nb::object {
      require(offset <= data.size(), "the offset is beyond the text");
      const PlainEntries found = read({data.c_str() + offset, data.size() - offset});
      if (!found.length) return nb::none();
      const auto texts = [](const std::vector<std::string_view>& words) {
        nb::list list;
        for (const std::string_view word : words) list.append(nb::str(word.data(), word.size()));
        return list;
      };
      const auto bytes = [](const auto& values) {
        return nb::bytes(values.data(), values.size() * sizeof(values[0]));
      };
      return nb::make_tuple(offset + found.length, texts(found.names.all), texts(found.heads),
                            bytes(found.statements), bytes(found.places), bytes(found.values),
                            bytes(found.sides));
    });
  };
  bind("read_lp_rows", read_lp_rows);
  bind("read_lp_terms", read_lp_terms);
  bind("read_mps_columns", read_mps_columns);
}

}  // namespace gpuproj
