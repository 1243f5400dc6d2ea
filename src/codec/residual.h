#pragma once

#include <span>
#include <vector>

#include "core/engine.h"

namespace atomo {

/// This is a residual in host memory. Empty vectors stand for zeros.
struct SavedResidual {
  DType dtype = DType::kFloat32;
  std::vector<std::byte> values;
  std::vector<float> warm;
  float loss_scale = 1;
};

/// This owns all that error feedback keeps for one tensor.
class Residual {
 public:
  /// The pieces cover the tensor, in any order, from offset 0. There is at least one.
  Residual(Engine& engine, std::span<const Piece> pieces);

  /// Points the `feedback` of the constructor's pieces at their parts of this memory.
  void attach(std::span<Piece> pieces) const;

  /// Returns the state after the last accepted step, without a step that is still open.
  /// `coded_piece` is the index of any piece that this rank codes.
  SavedResidual save(size_t coded_piece = 0) const;
  /// Values or a warm start of the wrong size come from another number of ranks, and are reset to
  /// zero.
  void restore(const SavedResidual& saved);

 private:
  /// Writes zeros if `from` has another size.
  void fill(std::byte* to, std::span<const std::byte> from, size_t num_bytes);
  size_t copy_bytes() const {
    return round_up<size_t>(aligned_size(value_bytes_) + warm_floats_ * sizeof(float), 64);
  }
  std::byte* values(bool pending) const;
  std::byte* warm(bool pending) const { return values(pending) + aligned_size(value_bytes_); }
  std::byte* statuses() const { return memory_.get() + 2 * copy_bytes(); }

  Engine& engine_;
  DType dtype_;
  size_t pieces_;
  size_t value_bytes_ = 0;
  size_t warm_floats_ = 0;
  std::shared_ptr<std::byte> memory_;
};

}  // namespace atomo
