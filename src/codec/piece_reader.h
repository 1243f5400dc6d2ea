#pragma once

#include <cstddef>
#include <cstdint>

#include "core/piece.h"
#include "core/thread_pool.h"

namespace atomo {

/// One ThreadPool task takes this many entries, which outweighs waking a thread.
inline constexpr int64_t kTaskEntries = 1 << 16;

/// This reads a piece's entries as the encoders see them: float32, and divided by 2^exponent.
class PieceReader {
 public:
  PieceReader(DType dtype, int64_t entries, const std::byte* data)
      : data_(data), dtype_(dtype), entries_(entries) {}
  PieceReader(const Piece& piece, const std::byte* data)
      : PieceReader(piece.dtype, piece.entries, data) {}

  /// Returns the entries from `first` on, converted into `scratch` if they need a change.
  const float* read(int64_t first, int64_t count, float* scratch) const;
  /// Reads as `read` does, but always into `to`.
  void copy(int64_t first, int64_t count, float* to) const;

  /// Reads the whole piece, and sets the exponent so that the largest magnitude lies in [1, 2),
  /// unless it is within 2^slack of that already. Returns that magnitude. If the piece is all zero
  /// or not finite, it returns 0 and the header says which.
  float normalise(int slack, ThreadPool& pool);

  /// Float64 entries may lie beyond float32's range until they are normalised.
  bool is_float64() const { return dtype_ == DType::kFloat64; }
  const PieceHeader& header() const { return header_; }

 private:
  const std::byte* data_;
  DType dtype_;
  int64_t entries_;
  PieceHeader header_;
};

}  // namespace atomo
