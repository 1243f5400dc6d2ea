#include "reducer/unnamed_tensors.h"

#include <algorithm>

#include "core/text.h"

namespace atomo {

uint32_t UnnamedTensors::number(size_t place, const Method& asked, DType dtype, const Shape& shape,
                                Role role, std::span<const Method> earlier) {
  std::vector<Entry>& entries = entries_at(place);
  const auto found = std::ranges::find_if(entries, [&](const Entry& known) {
    return known.spec.dtype == dtype && known.spec.shape == shape && known.role == role &&
           known.asked == asked;
  });
  Entry* entry = found == entries.end() ? nullptr : &*found;
  if (entry == nullptr) {
    count_bytes(dtype, shape);  // This refuses a bad tensor before anything is sent.
    ParameterSpec spec = specify({concat(place, ":", spell(shape)), shape, dtype, role}, asked);
    spec.unnamed = true;
    entry = &entry_for(entries, spec, role, earlier);
    entry->asked = asked;
    entry->role = role;
  }
  entry->last_use = ++uses_;
  entry->awaits_use = false;
  return entry->number;
}

std::vector<UnnamedTensors::Entry>& UnnamedTensors::entries_at(size_t place) {
  if (place >= by_place_.size()) by_place_.resize(place + 1);
  return by_place_[place];
}

UnnamedTensors::Entry& UnnamedTensors::entry_for(std::vector<Entry>& entries,
                                                 const ParameterSpec& spec, Role role,
                                                 std::span<const Method> earlier) {
  constexpr size_t kMostAtOnePlace = 256;
  if (const auto same = std::ranges::find(entries, spec, &Entry::spec); same != entries.end()) {
    return *same;
  }
  for (const Method& method : earlier) {
    ParameterSpec saved = spec;
    saved.method = method_for(role, spec.shape, method);
    const auto found = std::ranges::find(entries, saved, &Entry::spec);
    if (found == entries.end() || !found->awaits_use) continue;
    found->spec = spec;
    table_.replace(found->number, spec);
    return *found;
  }
  if (entries.size() < kMostAtOnePlace)
    return entries.emplace_back(Entry{spec, table_.add(spec), 0});
  Entry& oldest = *std::ranges::min_element(entries, {}, &Entry::last_use);
  oldest.spec = spec;
  table_.replace(oldest.number, spec);
  return oldest;
}

std::vector<UnnamedTensors::Use> UnnamedTensors::save() const {
  std::vector<Use> uses;
  for (size_t place = 0; place < by_place_.size(); ++place) {
    for (const Entry& entry : by_place_[place])
      uses.push_back({place, entry.number, entry.last_use});
  }
  return uses;
}

void UnnamedTensors::restore(const Use& use) {
  entries_at(use.place).push_back({table_.spec(use.number), use.number, use.last_use});
  entries_at(use.place).back().awaits_use = true;
  uses_ = std::max(uses_, use.last_use);
}

}  // namespace atomo
