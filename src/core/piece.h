#pragma once

#include <vector>

#include "core/feedback_state.h"
#include "core/method_lookup.h"

namespace atomo {

/// A piece is a run of one layer's entries that is coded on its own.
struct Piece {
  Layout layout;
  DType dtype = DType::kFloat32;
  int64_t entries = 0;   ///< A piece is never empty.
  ptrdiff_t offset = 0;  ///< The piece starts this many bytes from the base address of its batch.
  // With a seed and a rank, the next three select the piece's PieceRng.
  uint32_t parameter = 0;
  uint32_t index = 0;
  uint64_t first_step = 0;
  FeedbackState feedback = {};

  bool has_feedback() const { return feedback.status != nullptr; }
  /// Returns the size of `feedback.warm`.
  int64_t warm_floats() const {
    return std::visit([](const auto& any) { return any.warm_floats(); }, layout);
  }
  bool fixed_size() const {
    return std::visit([](const auto& any) { return any.fixed_size(); }, layout);
  }
  /// Returns the payload's size where that is fixed, and the planner's estimate elsewhere.
  size_t planned_bytes() const {
    return std::visit([](const auto& any) { return any.num_bytes(); }, layout);
  }
  size_t dense_bytes() const { return entries * size_of(dtype); }
};

size_t planned_bytes(const std::vector<Piece>& pieces);

/// Returns the offset between separate allocations, whose pointers C++ forbids subtracting.
inline ptrdiff_t distance(const void* from, const void* to) {
  return static_cast<ptrdiff_t>(reinterpret_cast<uintptr_t>(to) -
                                reinterpret_cast<uintptr_t>(from));
}

/// Cuts a layer into `count` pieces of nearly equal size, at multiples of the method's cut unit.
/// There are fewer if the layer has too few units, more if a piece would pass kMaxPieceEntries, and
/// none if the layer is empty. Default options are those of `dense`.
std::vector<Piece> cut_layer(const MethodOptions& options, DType dtype, const Shape& shape,
                             int64_t count);

}  // namespace atomo
