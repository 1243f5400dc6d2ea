#pragma once

#include <vector>

#include "core/piece.h"

namespace atomo {

/// A route says how one layer travels. It depends on the layer and the number of ranks alone, so
/// gradients do not change with the bucket layout or the device.
struct Route {
  Method method;      ///< This is `dense` where the layer's own method would save no bytes.
  Exchange exchange;  ///< This is never kAuto.
  std::vector<Piece> pieces;
  /// In a scatter, pieces with feedback are dealt out from this rank on. All ranks agree on it.
  uint32_t first_owner = 0;
};

Route route_all_reduce(const Method& method, DType dtype, const Shape& shape, int ranks);

/// Routes a tensor that is sent once and not summed again, such as a shard of a reduce-scatter.
Route route_once(const Method& asked, DType dtype, const Shape& shape);

}  // namespace atomo
