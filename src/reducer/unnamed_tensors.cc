#include "reducer/unnamed_tensors.h"

#include <algorithm>

#include "core/text.h"

namespace atomo {

uint32_t UnnamedTensors::number(size_t place, const Method& method, DType dtype,
                                const Shape& shape) {
  constexpr size_t kMostAtOnePlace = 256;
  if (place >= by_place_.size()) by_place_.resize(place + 1);
  std::vector<Entry>& entries = by_place_[place];
  auto entry = std::find_if(entries.begin(), entries.end(), [&](const Entry& known) {
    return known.spec.dtype == dtype && known.spec.shape == shape && known.spec.method == method;
  });
  if (entry == entries.end()) {
    count_bytes(dtype, shape);  // Refuses a bad tensor before anything is sent.
    const ParameterSpec spec = {concat(place, ":", spell(shape)), shape, dtype, method, 0, true};
    if (entries.size() < kMostAtOnePlace) {
      entry = entries.insert(entries.end(), {spec, table_.add(spec), 0});
    } else {
      entry = std::min_element(entries.begin(), entries.end(), [](const Entry& a, const Entry& b) {
        return a.last_use < b.last_use;
      });
      entry->spec = spec;
      table_.replace(entry->number, spec);
    }
  }
  entry->last_use = ++uses_;
  return entry->number;
}

}  // namespace atomo
