// Times a stream's work by CUDA events. The host's clock would only see the time to queue it.
#pragma once

#include <algorithm>
#include <map>
#include <vector>

#include "codec/cuda/status.h"
#include "core/engine.h"

namespace atomo::cuda {

/// An event, which is created on the device that is current when it is first recorded.
class DeviceEvent final : public TimingEvent {
 public:
  void record(cudaStream_t stream) {
    if (!event_) {
      cudaEvent_t made = nullptr;
      check(cudaEventCreate(&made), "cudaEventCreate");
      event_.reset(made);
    }
    check(cudaEventRecord(event_.get(), stream), "cudaEventRecord");
  }

  void block(cudaStream_t stream) const {
    check(cudaStreamWaitEvent(stream, event_.get(), 0), "cudaStreamWaitEvent");
  }

  bool is_recorded() const { return event_ != nullptr; }

  bool has_passed() const { return has_passed(event_.get()); }

  double seconds_since(const TimingEvent& earlier) const override {
    cudaEvent_t start = static_cast<const DeviceEvent&>(earlier).event_.get();
    float milliseconds = 0;
    for (cudaEvent_t event : {start, event_.get()}) {  // They may be on different streams.
      if (!has_passed(event)) check(cudaEventSynchronize(event), "cudaEventSynchronize");
    }
    check(cudaEventElapsedTime(&milliseconds, start, event_.get()), "cudaEventElapsedTime");
    return milliseconds / 1e3;
  }

 private:
  static bool has_passed(cudaEvent_t event) {
    const cudaError_t status = cudaEventQuery(event);
    if (status != cudaErrorNotReady) check(status, "cudaEventQuery");
    return status == cudaSuccess;
  }

  std::unique_ptr<CUevent_st, decltype(&cudaEventDestroy)> event_ = {nullptr, cudaEventDestroy};
};

/// Reuses its events, and never makes the host wait before `flush`.
class DeviceStopwatch final : public Stopwatch {
 public:
  /// `stream` follows the engine's stream in use.
  DeviceStopwatch(int device, const cudaStream_t& stream) : device_(device), stream_(stream) {}

  void time(double& seconds, FunctionRef<void()> work) override {
    const DeviceGuard guard(device_);
    if (unread_ == std::ssize(intervals_)) {
      if (unread_ >= kFewestToRead) read(false);
      if (unread_ == std::ssize(intervals_)) intervals_.emplace_back();
    }
    Interval& interval = intervals_[unread_];
    interval.seconds = &seconds;
    interval.start.record(stream_);
    work();
    interval.end.record(stream_);
    ++unread_;
  }

  void flush() override {
    if (unread_ == 0) return;
    const DeviceGuard guard(device_);
    read(true);
  }

 private:
  static constexpr ptrdiff_t kFewestToRead = 128;

  struct Interval {
    DeviceEvent start;
    DeviceEvent end;
    double* seconds = nullptr;
  };

  void read(bool wait) {
    auto next = intervals_.begin();
    for (; unread_ > 0 && (wait || next->end.has_passed()); ++next, --unread_) {
      // Both streams may wait for the link at once, and that time counts only once.
      DeviceEvent& counted = counted_until_[next->seconds];
      double seconds = next->end.seconds_since(next->start);
      if (counted.is_recorded()) seconds = std::min(seconds, next->end.seconds_since(counted));
      if (seconds <= 0) continue;
      *next->seconds += seconds;
      std::swap(counted, next->end);
    }
    std::rotate(intervals_.begin(), next, intervals_.end());
  }

  int device_;
  const cudaStream_t& stream_;
  std::vector<Interval> intervals_;  // The unread ones come first, oldest first.
  ptrdiff_t unread_ = 0;
  std::map<const double*, DeviceEvent> counted_until_;
};

}  // namespace atomo::cuda
