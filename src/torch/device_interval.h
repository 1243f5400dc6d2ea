#pragma once

#include <c10/core/Event.h>

namespace atomo::adapter {

/// The time from a point in one stream to a later point in another, on the device's own clock.
/// Only `wait` holds up the host.
class DeviceInterval {
 public:
  explicit DeviceInterval(c10::Stream from)
      : start_(from.device_type(), kTimed), end_(from.device_type(), kTimed) {
    start_.record(from);
  }

  /// `stream` has been made to wait for a point after the start.
  void end_on(c10::Stream stream) { end_.record(stream); }
  bool has_ended() const { return end_.query(); }
  void wait() const { end_.synchronize(); }
  /// Call this once it has ended.
  double seconds() const { return start_.elapsedTime(end_) / 1e3; }

 private:
  // Versions of torch call this BACKEND_DEFAULT or TIMING.
  static constexpr auto kTimed = static_cast<c10::EventFlag>(1);

  c10::Event start_;
  c10::Event end_;
};

}  // namespace atomo::adapter
