#pragma once

#include <span>
#include <vector>

#include "codec/residual.h"
#include "collective/round.h"

namespace atomo {

/// Holds restored residuals that this rank no longer keeps, because another rank codes those
/// entries now, or they travel exact. They are added to the next gradient, once, so that nothing is
/// lost.
class Carry {
 public:
  /// `pieces` lie at their places in the layer, whose shards have `layer_bytes` each. In the input,
  /// the first shard is at `offset` and the others follow every `shard_bytes`.
  void add(const SavedResidual& saved, std::span<const Piece> pieces, ptrdiff_t offset,
           size_t layer_bytes, size_t shard_bytes);
  bool empty() const { return terms_.empty(); }
  /// Adds all that it holds to the gradients, and is then empty. `loss_scale` may be null.
  void apply(Engine& engine, const float* loss_scale, std::byte* gradients);

 private:
  struct Term {
    Piece piece;
    std::vector<std::byte> values;
    float loss_scale;
  };

  std::vector<Term> terms_;
};

}  // namespace atomo
