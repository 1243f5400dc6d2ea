#pragma once

#include <cstddef>
#include <span>

namespace atomo {

struct Slice {
  std::byte* data = nullptr;
  size_t num_bytes = 0;
};

/// A transport over host memory may offer these, which keep the link between hosts busy.
///
/// Channel `c` lies on track `c / Transport::kChannels`. Operations match by their order within a
/// track, so that a worker's jobs can each use one, at whatever pace. `wait` gives up the job's
/// turn (core/worker.h), and throws if another job has abandoned the transport meanwhile.
class Tracks {
 public:
  static constexpr int kCount = 8;
  /// A bounded exchange's slices are no longer than this.
  static constexpr size_t kMostBoundedBytes = size_t{256} << 20;

  /// Does what Transport::start_exchange does, where only the senders know the sizes. Each of
  /// `receives` gives the room, and `wait` sets it to what came. A slice is empty only if its room
  /// is.
  virtual void start_bounded_exchange(int channel, std::span<const Slice> sends,
                                      std::span<Slice> receives) = 0;

 protected:
  ~Tracks() = default;
};

/// Moves bytes between ranks. One thread at a time uses it.
///
/// All ranks start the same operations in the same order. Each runs on a channel that is idle, and
/// its memory belongs to the transport until `wait` on that channel returns. A failure of a peer or
/// a link throws CommunicationError.
class Transport {
 public:
  static constexpr int kChannels = 64;

  virtual ~Transport() = default;

  virtual int rank() const = 0;
  virtual int size() const = 0;

  /// Sends sends[r] to each other rank r and fills receives[r] from it. Both ends know the size,
  /// which may be 0. This rank's own slices are ignored.
  virtual void start_exchange(int channel, std::span<const Slice> sends,
                              std::span<const Slice> receives) = 0;
  /// For a transport with an all-gather that beats `start_exchange`: starts one in place, in a
  /// buffer with `bytes_each` for every rank. The others return false.
  virtual bool start_all_gather(int /*channel*/, std::byte* /*buffer*/, size_t /*bytes_each*/) {
    return false;
  }
  /// All ranks call this together. Until it has returned other than null, there is one track.
  virtual Tracks* open_tracks() { return nullptr; }
  /// On a GPU, this makes the engine's stream wait, and not the host.
  virtual void wait(int channel) = 0;

  /// Gives up all that is in flight, so that its memory can be freed, and lets the peers fail
  /// early where it can. Nothing else is called afterwards.
  virtual void abandon() noexcept = 0;
};

}  // namespace atomo
