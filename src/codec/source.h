#pragma once

#include <cstddef>
#include <cstdint>

#include "core/piece.h"
#include "core/thread_pool.h"

namespace atomo {

/// Entries in one task of a ThreadPool: enough to outweigh waking a thread.
inline constexpr int64_t kTaskEntries = 1 << 16;

/// A piece's entries as the encoders see them: float32, and divided by 2^exponent.
class Source {
 public:
  Source(DType dtype, int64_t entries, const std::byte* data)
      : data_(data), dtype_(dtype), entries_(entries) {}
  Source(const Piece& piece, const std::byte* data) : Source(piece.dtype, piece.entries, data) {}

  /// Returns the entries from `first` on: where they lie if they need no change, else in `scratch`.
  const float* read(int64_t first, int64_t count, float* scratch) const;
  /// The same, always into `to`.
  void copy(int64_t first, int64_t count, float* to) const;

  /// Reads the whole piece, and sets the exponent so that the largest magnitude lies in [1, 2),
  /// unless it is within 2^slack of that already. Returns it, or 0 if there is nothing to code:
  /// then the header says that the piece is all zero, or not finite.
  float normalise(int slack, ThreadPool& pool);

  /// Whether the entries may lie beyond float32's range until they are normalised.
  bool is_wide() const { return dtype_ == DType::kFloat64; }
  const PieceHeader& header() const { return header_; }

 private:
  const std::byte* data_;
  DType dtype_;
  int64_t entries_;
  PieceHeader header_;
};

}  // namespace atomo
