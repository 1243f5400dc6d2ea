// The seam between what is coded and where. Collectives see a device only through these types.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <stdexcept>
#include <vector>

#include "core/function_ref.h"
#include "core/piece.h"
#include "core/residual_ops.h"

namespace atomo {

/// Selects a call's random words. A piece is coded with
/// make_piece_rng(seed, rank, parameter, first_step + steps_taken, index).
struct RngContext {
  uint64_t seed = 0;
  uint32_t rank = 0;
  uint64_t steps_taken = 0;
};

/// Says how the ranks' payloads add up.
struct Combine {
  /// Each payload is multiplied by this before the sum.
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
/// Pointers are into the engine's memory. On a GPU the calls only queue work, on the stream that
/// was in use when the batch was prepared.
class Batch {
 public:
  virtual ~Batch() = default;

  /// Returns the bytes of room that `encode` needs.
  virtual size_t capacity() const = 0;
  /// Returns the size of each piece's payload, valid until the next call.
  virtual std::span<const size_t> encode(const std::byte* base, const RngContext& rng_context,
                                         std::byte* payload) = 0;
  /// Overwrites the pieces with the weighted sum of the payloads, taken in order in float32 or
  /// wider. The bits are the same on every machine. The payloads are trusted.
  virtual void decode(const Payloads& payloads, const Combine& combine, std::byte* base) = 0;

  /// Codes the weighted sum of the payloads again, to the bytes that `decode` and then `encode`
  /// give. The pieces in `base` are scratch memory, and `payload` lies apart from `payloads`.
  virtual std::span<const size_t> recode(const Payloads& payloads, const Combine& combine,
                                         std::byte* base, const RngContext& rng_context,
                                         std::byte* payload) {
    decode(payloads, combine, base);
    return encode(base, rng_context, payload);
  }
  /// Returns whether `recode` does less work than `decode` and `encode`.
  virtual bool fuses_recoding() const { return false; }

  /// Returns whether `subtract` may be called.
  virtual bool can_subtract() const { return false; }
  /// Subtracts from the pieces, which are float32, what `decode` would give for the mean of this
  /// one payload. Sets `overflow` if a result is not finite.
  virtual void subtract(const std::byte* /*payload*/, std::byte* /*base*/, uint64_t* /*overflow*/) {
    throw std::logic_error("this batch cannot subtract a payload");
  }
};

/// A point in an engine's work, timed by the device that does it.
class TimingEvent {
 public:
  virtual ~TimingEvent() = default;
  /// `earlier` is from the same engine. On a GPU this waits until the stream has come this far.
  virtual double seconds_since(const TimingEvent& earlier) const = 0;
};

/// Adds up the time that an engine spends on stretches of work. This one reads the host's clock.
class Stopwatch {
 public:
  virtual ~Stopwatch() = default;

  /// Runs `work`, and adds its time to `seconds`. A GPU's time is added by a later call, once the
  /// device has done the work, so `seconds` must outlive the stopwatch.
  virtual void time(double& seconds, FunctionRef<void()> work) {
    const auto start = std::chrono::steady_clock::now();
    work();
    seconds += std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  }
  /// Returns once the time of all earlier work has been added.
  virtual void flush() {}
};

/// One thread at a time uses an engine and its batches, and the engine outlives them.
class Engine {
 public:
  /// Copies to and from the host have finished when they return.
  enum class Direction { kWithin, kFromHost, kToHost };

  static constexpr int kMostStreams = 2;

  virtual ~Engine() = default;

  virtual std::unique_ptr<Batch> prepare(std::vector<Piece> pieces) = 0;
  virtual std::unique_ptr<ResidualOps> prepare_residual_ops(std::vector<Piece> pieces) = 0;
  virtual std::unique_ptr<TimingEvent> record_event() = 0;
  virtual std::shared_ptr<std::byte> allocate(size_t num_bytes) = 0;
  virtual void copy(std::byte* to, const std::byte* from, size_t num_bytes,
                    Direction direction) = 0;
  /// Returns the gradient bytes to code at a time, so that coding overlaps with the link.
  virtual size_t round_bytes() const = 0;
  virtual std::unique_ptr<Stopwatch> make_stopwatch() { return std::make_unique<Stopwatch>(); }

  /// Returns whether calls only queue their work, as on a GPU. Each launch then has a fixed cost,
  /// and memory may be freed while queued work still uses it.
  virtual bool queues_work() const { return false; }
  // A GPU's engine may have a second stream, so that one bucket is coded while another waits for
  // the link. Copies, events, allocations and new batches go to the stream in use.
  virtual int stream_in_use() const { return 0; }
  virtual void use_stream(int /*index*/) {}
  /// Makes each stream wait for all that is queued on the other. The host does not wait.
  virtual void join_streams() {}
};

/// The error for a call that a CUDA graph would record.
inline constexpr const char* kRefusalOfCapture =
    "Atomo cannot run under CUDA graph capture: every replay would repeat the same random words, "
    "which biases the gradient. Make this call outside the graph.";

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
