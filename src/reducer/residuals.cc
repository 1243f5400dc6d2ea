#include "reducer/residuals.h"

namespace atomo {

void Residuals::attach(Key key, bool feedback, std::span<Piece> pieces) {
  const uint32_t parameter = key.first;
  std::shared_ptr<const SavedResidual> restored = table_.take_residual(parameter);
  if (const auto node = restored_.extract(key)) restored = node.mapped();
  if (!feedback || pieces.empty()) {
    entries_.erase(key);
    return;
  }
  Entry& entry = entries_[key];
  const uint64_t revision = table_.status(parameter).revision;
  if (!entry.residual || entry.revision != revision) {
    entry = {revision, std::make_unique<Residual>(engine_, pieces)};
  }
  if (restored) entry.residual->restore(*restored);
  entry.residual->attach(pieces);
}

std::shared_ptr<const SavedResidual> Residuals::save(uint32_t parameter) const {
  const auto found = entries_.lower_bound({parameter, 0});
  if (found == entries_.end() || found->first.first != parameter) return nullptr;
  return std::make_shared<SavedResidual>(found->second.residual->save());
}

void Residuals::forget(uint32_t parameter) {
  entries_.erase(entries_.lower_bound({parameter, 0}), entries_.lower_bound({parameter + 1, 0}));
}

Residuals::Saved Residuals::save_all() const {
  Saved saved = restored_;
  for (const auto& [key, entry] : entries_) {
    if (!entry.residual || entry.revision != table_.status(key.first).revision) continue;
    saved[key] = std::make_shared<SavedResidual>(entry.residual->save());
  }
  return saved;
}

}  // namespace atomo
