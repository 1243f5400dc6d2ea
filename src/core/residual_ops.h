#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "core/piece.h"

namespace atomo {

struct CodingError {
  double squared_error = 0;
  double squared_norm = 0;

  ATOMO_HD void operator+=(const CodingError& other) {
    squared_error += other.squared_error;
    squared_norm += other.squared_norm;
  }
};

/// These entry-wise passes compare what pieces held with what their payloads say: for error
/// feedback, and to measure variance. A *reconstruction* is a rank's own payload decoded, laid out
/// by `as_reconstruction`. Pointers are into the engine's memory, and `loss_scale` may be null.
class ResidualOps {
 public:
  virtual ~ResidualOps() = default;

  /// Measures the reconstruction against the pending copies or, without feedback, against
  /// `gradients`.
  virtual void compare(const std::byte* gradients, const std::byte* reconstruction) = 0;
  /// Returns each piece's error at the last `compare`. On a GPU this waits for the stream.
  virtual std::span<const CodingError> errors() = 0;
  /// Sets `overflow` if an entry is not finite.
  virtual void watch(const std::byte* gradients, uint64_t* overflow) = 0;

  // A step calls the functions below in order, on pieces with feedback.

  /// Sets pending = residual + gradient. A gradient that is all zero leaves zeros, and its residual
  /// waits: DDP sends zeros for a parameter that was not used, and may discard their mean.
  virtual void load(const std::byte* gradients, const float* loss_scale) = 0;
  /// Subtracts the reconstruction from the pending copy, and sets `overflow` if the result is not
  /// finite. Batch::subtract does the same without a reconstruction.
  virtual void subtract(const std::byte* reconstruction, uint64_t* overflow) = 0;
  /// Where the gradient was all zero, puts the waiting residual and the warm start back.
  virtual void restore_waiting() = 0;
  /// Where this rank's gradient was all zero and the ranks' sum is not, moves the waiting residual
  /// into `sums`, divided by `gain`. Otherwise `fold` would add to it at every step, and none of it
  /// would be sent.
  virtual void release(std::byte* sums, double gain) = 0;
  /// Adds gain * (sums - reconstruction) to the pending copy. That is what a scatter's owner lost
  /// in coding the ranks' sum again.
  virtual void fold(const std::byte* sums, const std::byte* reconstruction, double gain,
                    uint64_t* overflow) = 0;
  /// Accepts or drops the pending copies, once their step has ended. See also `must_clip`.
  virtual void judge(const uint64_t* overflow, const float* loss_scale) = 0;
};

/// Returns the pieces laid end to end, in the dtype that they are coded from, without their
/// feedback state.
inline std::vector<Piece> as_reconstruction(std::vector<Piece> pieces) {
  size_t end = 0;
  for (Piece& piece : pieces) {
    if (piece.has_feedback()) piece.dtype = residual_type(piece.dtype);
    piece.feedback = {};
    piece.offset = static_cast<ptrdiff_t>(end);
    end += aligned_size(piece.dense_bytes());
  }
  return pieces;
}

}  // namespace atomo
