#include "reducer/residuals.h"

#include <algorithm>
#include <limits>

namespace atomo {
namespace {

template <class From, class To>
std::vector<std::byte> converted(std::span<const std::byte> bytes) {
  const std::span from(reinterpret_cast<const From*>(bytes.data()), bytes.size() / sizeof(From));
  std::vector<std::byte> to(from.size() * sizeof(To));
  static constexpr double kLimit = std::numeric_limits<To>::max();
  std::ranges::transform(from, reinterpret_cast<To*>(to.data()), [](double value) {
    return static_cast<To>(std::clamp(value, -kLimit, kLimit));
  });
  return to;
}

}  // namespace

// A residual of gradients times a weight is one of the gradients themselves, at another loss scale.
std::shared_ptr<const SavedResidual> Residuals::Entry::save() const {
  auto saved = std::make_shared<SavedResidual>(residual->save(coded_piece));
  saved->loss_scale *= weight;
  return saved;
}

std::shared_ptr<const SavedResidual> Residuals::take_restored(Key key) {
  std::shared_ptr<const SavedResidual> restored = table_.take_residual(key.first);
  if (const auto node = restored_.extract(key)) restored = node.mapped();
  if (!restored) return nullptr;
  // The layer may have changed to or from float64 since the residual was saved.
  const DType dtype = residual_type(table_.spec(key.first).dtype);
  if (restored->dtype == dtype) return restored;
  const auto convert =
      dtype == DType::kFloat64 ? converted<float, double> : converted<double, float>;
  return std::make_shared<SavedResidual>(
      SavedResidual{dtype, convert(restored->values), restored->warm, restored->loss_scale});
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
