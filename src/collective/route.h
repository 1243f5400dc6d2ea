#pragma once

#include <vector>

#include "core/piece.h"

namespace atomo {

/// How one layer travels. It depends on the layer and the number of ranks alone, so gradients do
/// not change with the bucket layout or the device.
struct Route {
  Method method;      ///< The layer's own, or `dense` where that would not save bytes.
  Exchange exchange;  ///< Never kAuto.
  std::vector<Piece> pieces;
  /// Where pieces with feedback start to go round the ranks in a scatter. All ranks have the same.
  uint32_t first_owner = 0;
};

Route route_all_reduce(const Method& method, DType dtype, const Shape& shape, int ranks);

/// For a tensor that is sent once and not summed again: a shard of a reduce-scatter, say.
Route route_once(const Method& asked, DType dtype, const Shape& shape);

}  // namespace atomo
