#include "reducer/residuals.h"

namespace atomo {

void Residuals::attach(uint32_t parameter, int use, bool feedback, std::span<Piece> pieces) {
  const std::shared_ptr<const SavedResidual> restored = table_.take_residual(parameter);
  if (!feedback || pieces.empty()) {
    entries_.erase({parameter, use});
    return;
  }
  Entry& entry = entries_[{parameter, use}];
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

}  // namespace atomo
