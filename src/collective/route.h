#pragma once

#include <vector>

#include "core/piece.h"

namespace atomo {

/// A route says how one layer travels. It depends on the layer and the ranks' hosts alone, so
/// gradients do not change with the bucket layout or the device.
struct Route {
  Method method;      ///< This is `dense` where the layer's own method would save no bytes.
  Exchange exchange;  ///< This is never kAuto.
  std::vector<Piece> pieces;
  /// In a scatter, pieces with feedback are dealt out from this rank on. All ranks agree on it.
  uint32_t first_owner = 0;

  /// Sets `first_owner` from a number that all ranks give the layer.
  void deal(uint32_t number, int senders);
};

/// `ranks` counts the payloads in the sum. A host's ranks divide its coding in `shares`, so the
/// layer is cut that much finer where that costs no accuracy.
Route route_all_reduce(const Method& method, DType dtype, const Shape& shape, int ranks,
                       int shares = 1);

/// Routes a tensor that is sent once and not summed again, such as a shard of a reduce-scatter.
Route route_once(const Method& asked, DType dtype, const Shape& shape, int shares = 1);

}  // namespace atomo
