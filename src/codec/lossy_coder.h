#pragma once

#include <cstring>

#include "codec/coder.h"
#include "kernels/cpu/quantise.h"

namespace atomo {

using cpu::Range;

inline const PieceHeader& header_of(const std::byte* payload) {
  return *reinterpret_cast<const PieceHeader*>(payload);
}

/// This is the base of coders whose payloads open with a PieceHeader. Decoding sums all ranks'
/// payloads in a tile that stays in cache, and writes the gradient once.
class LossyCoder : public Coder {
 public:
  using Coder::Coder;

  size_t validate(std::span<const std::byte> bytes) const final;
  void decode(std::span<const std::byte* const> payloads, const Combine& combine, std::byte* data,
              ThreadPool& pool) const final;
  /// Subtracts one payload from a float32 piece, and returns true if all the results are finite.
  bool subtract(const std::byte* payload, float* entries, ThreadPool& pool) const;

 protected:
  /// Each range given to `add` starts at a multiple of this, and is at most this long.
  virtual int64_t tile_entries() const = 0;
  /// Adds `weight` times the body's values in the range to `sum`.
  virtual void add(const std::byte* payload, Range range, float weight, float* sum,
                   Arena& arena) const = 0;
  /// Does what `add` does, where `sum` is still uninitialised.
  virtual void start(const std::byte* payload, Range range, float weight, float* sum,
                     Arena& arena) const {
    std::memset(sum, 0, range.count * sizeof(float));
    add(payload, range, weight, sum, arena);
  }
  /// Turns the sum of all payloads into entries, for a method that sums in another basis.
  virtual void finish(Range /*range*/, float* /*sum*/, Arena& /*arena*/) const {}
  /// Returns true if values in the range may come near float32's limit. Samplers keep theirs far
  /// below it, by the header's exponent.
  virtual bool may_overflow(const std::byte* /*payload*/, Range /*range*/) const { return false; }
  /// Finishes `validate` after the header. A body that holds indices or counts must check them.
  virtual size_t validate_body(std::span<const std::byte> bytes) const {
    return require_bytes(bytes, capacity());
  }

  /// Writes the header, zeroes the bytes from `used` to `size`, and returns `size`.
  static size_t seal(std::byte* payload, const PieceHeader& header, size_t used, size_t size) {
    std::memcpy(payload, &header, sizeof(header));
    std::memset(payload + used, 0, size - used);
    return size;
  }

 private:
  class PayloadSum;
};

}  // namespace atomo
