#pragma once

#include <cstddef>
#include <memory>
#include <span>

#include "core/engine.h"
#include "core/philox.h"
#include "core/piece.h"
#include "core/text.h"
#include "core/thread_pool.h"

namespace atomo {

/// A coder encodes and decodes one piece on the CPU. It holds no state between calls.
class Coder {
 public:
  explicit Coder(const Piece& piece) : piece_(piece) {}
  virtual ~Coder() = default;

  const Piece& piece() const { return piece_; }

  /// Returns the room that `encode` needs.
  virtual size_t capacity() const { return piece_.planned_bytes(); }
  /// Returns the payload's size.
  virtual size_t encode(const std::byte* data, const PieceRng& rng, std::byte* payload,
                        ThreadPool& pool) const = 0;
  /// Returns the size of a trusted payload.
  virtual size_t measure(const std::byte* /*payload*/) const { return piece_.planned_bytes(); }
  /// Returns how much of a payload `measure` reads.
  virtual size_t head_bytes() const { return sizeof(PieceHeader); }
  /// Returns the size of the payload that starts `bytes`, and refuses one that is unsafe to decode.
  virtual size_t validate(std::span<const std::byte> bytes) const = 0;
  virtual void decode(std::span<const std::byte* const> payloads, const Combine& combine,
                      std::byte* data, ThreadPool& pool) const = 0;

 private:
  Piece piece_;
};

/// Returns `needed`, and refuses a stored payload that has fewer bytes left.
inline size_t require_bytes(std::span<const std::byte> bytes, size_t needed) {
  if (bytes.size() < needed) {
    refuse("bad payload: a part of it has ", bytes.size(), " bytes, where ", needed, " are needed");
  }
  return needed;
}

/// Each method.h declares the overload for its own layout.
inline std::unique_ptr<Coder> make_coder(const Piece& piece) {
  return std::visit([&](const auto& layout) { return make_coder(piece, layout); }, piece.layout);
}

}  // namespace atomo
