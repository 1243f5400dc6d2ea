// The seam between what is coded and where. Collectives see a device only through these types.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "core/piece.h"
#include "core/residual_ops.h"

namespace atomo {

/// A piece is coded with make_piece_rng(seed, rank, parameter, first_step + steps_taken, index).
struct RngContext {
  uint64_t seed = 0;
  uint32_t rank = 0;
  uint64_t steps_taken = 0;
};

/// How payloads add up.
struct Combine {
  /// Multiplies each payload before the sum.
  double weight = 1;
  /// A mean of finite gradients is always representable, so an estimate of it that passes the
  /// dtype's limit is brought back to the limit. A sum may truly overflow, and is left to.
  bool saturate = true;

  static Combine mean(int count) { return {1.0 / count, true}; }
  static Combine sum() { return {1, false}; }
};

/// Payloads of one batch from several ranks, in rank order, at equal distances.
struct Payloads {
  const std::byte* first = nullptr;
  int count = 1;
  size_t stride = 0;
};

/// Pieces that are coded together. Its payload is theirs, end to end, aligned to kPayloadAlignment.
/// Pointers are into the engine's memory. On a GPU the calls only queue work on the engine's
/// stream.
class Batch {
 public:
  virtual ~Batch() = default;

  /// The room that `encode` needs.
  virtual size_t capacity() const = 0;
  /// Returns the size of each piece's payload, valid until the next call.
  virtual std::span<const size_t> encode(const std::byte* base, const RngContext& rng_context,
                                         std::byte* payload) = 0;
  /// Overwrites the pieces with the weighted sum of the payloads, taken in order in float32 or
  /// wider. The bits are the same on every machine. The payloads are trusted.
  virtual void decode(const Payloads& payloads, const Combine& combine, std::byte* base) = 0;
};

/// A point in an engine's work, timed by the device that does it.
class TimingEvent {
 public:
  virtual ~TimingEvent() = default;
  /// `earlier` is from the same engine. On a GPU this waits until the stream has come this far.
  virtual double seconds_since(const TimingEvent& earlier) const = 0;
};

/// One thread at a time uses an engine and its batches, and the engine outlives them.
class Engine {
 public:
  /// Copies to and from the host have finished when they return.
  enum class Direction { kWithin, kFromHost, kToHost };

  virtual ~Engine() = default;

  virtual std::unique_ptr<Batch> prepare(std::vector<Piece> pieces) = 0;
  virtual std::unique_ptr<ResidualOps> prepare_residual_ops(std::vector<Piece> pieces) = 0;
  virtual std::unique_ptr<TimingEvent> record_event() = 0;
  virtual std::shared_ptr<std::byte> allocate(size_t num_bytes) = 0;
  virtual void copy(std::byte* to, const std::byte* from, size_t num_bytes,
                    Direction direction) = 0;
  /// The gradient bytes to code at a time, so that coding overlaps with the link.
  virtual size_t round_bytes() const = 0;
};

/// Engine memory that only grows.
class Buffer {
 public:
  /// The contents are lost if it has to grow.
  std::byte* reserve(Engine& engine, size_t num_bytes) {
    if (num_bytes > num_bytes_ || !memory_) {
      memory_.reset();
      memory_ = engine.allocate(num_bytes);
      num_bytes_ = num_bytes;
    }
    return memory_.get();
  }
  std::byte* data() const { return memory_.get(); }
  size_t size() const { return memory_ ? num_bytes_ : 0; }

 private:
  std::shared_ptr<std::byte> memory_;
  size_t num_bytes_ = 0;
};

}  // namespace atomo
