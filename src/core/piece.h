#pragma once

#include <variant>
#include <vector>

#include "atomo/method.h"
#include "atomo/tensor.h"
#include "core/feedback_state.h"
#include "core/layout/dense.h"
#include "core/layout/entry.h"
#include "core/layout/fourier.h"
#include "core/layout/hadamard.h"
#include "core/layout/low_rank.h"
#include "core/layout/quantised.h"
#include "core/layout/spectral.h"

namespace atomo {

using Layout = std::variant<DenseLayout, QuantisedLayout, EntryLayout, SpectralLayout,
                            HadamardLayout, FourierLayout, LowRankLayout>;

/// A run of one layer's entries that is coded on its own.
struct Piece {
  Layout layout;
  DType dtype = DType::kFloat32;
  int64_t entries = 0;   ///< At least 1.
  ptrdiff_t offset = 0;  ///< In bytes, from the address that its batch is given.
  // With a seed and a rank, these select the piece's PieceRng.
  uint32_t parameter = 0;
  uint32_t index = 0;
  uint64_t first_step = 0;
  FeedbackState feedback = {};

  bool has_feedback() const { return feedback.status != nullptr; }
  /// The size of `feedback.warm`, for a layout whose encoder starts from its last step's result.
  int64_t warm_floats() const {
    return std::visit(
        [](const auto& any) -> int64_t {
          if constexpr (requires { any.warm_floats(); }) return any.warm_floats();
          return 0;
        },
        layout);
  }
  bool fixed_size() const {
    return std::visit([](const auto& any) { return any.fixed_size(); }, layout);
  }
  /// Exact where the size is fixed. Elsewhere it is what plans reckon with.
  size_t planned_bytes() const {
    return std::visit([](const auto& any) { return any.num_bytes(); }, layout);
  }
  size_t dense_bytes() const { return entries * size_of(dtype); }
};

size_t planned_bytes(const std::vector<Piece>& pieces);

/// The offset between separate allocations, whose pointers may not be subtracted.
inline ptrdiff_t distance(const void* from, const void* to) {
  return static_cast<ptrdiff_t>(reinterpret_cast<uintptr_t>(to) -
                                reinterpret_cast<uintptr_t>(from));
}

struct Matrix {
  int64_t rows;
  int64_t columns;
};

/// The matrix that `spectral` or `lowrank` sees in a tensor with at least one entry.
Matrix fold(const Shape& shape, Fold rule);

inline bool is_tight(const MethodOptions& options) {
  return options.family == Family::kLowRank && options.fraction > 0;
}

/// `text`, with the other's `exchange`.
Method over_same_exchange(std::string_view text, const Method& other);

/// The method itself, except that `tight` gives way to `hadamard:bits=1` where its bytes would buy
/// fewer than two atoms, or more than it can afford to find, and wherever it has no feedback.
Method method_for_layer(const Method& method, const Shape& shape);

/// Whether the method treats a layer block by block, so that a cut changes nothing in its estimate.
/// `fourier` counts too, although each piece then spends its own share of the budget.
bool cuts_freely(const MethodOptions& options);

/// Cuts a layer into `count` pieces of nearly equal size, on the method's block or row boundaries:
/// into fewer if it has too few of those, into more to keep each within kMaxPieceEntries, and into
/// none if it is empty. Where the method does not cut freely, each piece has its own norm, its
/// share of an `entry` budget, or the whole `spectral` budget or rank.
std::vector<Piece> cut_layer(const MethodOptions& options, DType dtype, const Shape& shape,
                             int64_t count);

}  // namespace atomo
