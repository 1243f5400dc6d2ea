#include "reducer/residuals.h"

namespace atomo {

// A residual of gradients times a weight is one of the gradients themselves, at another loss scale.
std::shared_ptr<const SavedResidual> Residuals::Entry::save() const {
  auto saved = std::make_shared<SavedResidual>(residual->save(coded_piece));
  saved->loss_scale *= weight;
  return saved;
}

std::shared_ptr<const SavedResidual> Residuals::take_restored(Key key) {
  std::shared_ptr<const SavedResidual> restored = table_.take_residual(key.first);
  if (const auto node = restored_.extract(key)) restored = node.mapped();
  return restored;
}

void Residuals::attach(Key key, bool feedback, std::span<Piece> pieces, float weight,
                       size_t coded_piece, std::shared_ptr<const SavedResidual> restored) {
  if (!feedback || pieces.empty()) {
    entries_.erase(key);
    return;
  }
  Entry& entry = entries_[key];
  const uint64_t revision = table_.status(key.first).revision;
  if (!entry.residual || entry.revision != revision) {
    entry = {revision, std::make_unique<Residual>(engine_, pieces), weight, coded_piece};
  }
  if (restored && weight != 1) {
    auto weighted = std::make_shared<SavedResidual>(*restored);
    weighted->loss_scale /= weight;
    restored = std::move(weighted);
  }
  if (restored) entry.residual->restore(*restored);
  entry.residual->attach(pieces);
}

std::shared_ptr<const SavedResidual> Residuals::save(uint32_t parameter) const {
  const auto found = entries_.lower_bound({parameter, 0});
  if (found == entries_.end() || found->first.first != parameter) return nullptr;
  return found->second.save();
}

void Residuals::forget(uint32_t parameter) {
  entries_.erase(entries_.lower_bound({parameter, 0}), entries_.lower_bound({parameter + 1, 0}));
  restored_.erase(restored_.lower_bound({parameter, 0}), restored_.lower_bound({parameter + 1, 0}));
}

Residuals::Saved Residuals::save_all() const {
  Saved saved = restored_;
  for (const auto& [key, entry] : entries_) {
    if (!entry.residual || entry.revision != table_.status(key.first).revision) continue;
    saved[key] = entry.save();
  }
  return saved;
}

}  // namespace atomo
