#include <algorithm>
#include <array>

#include "codec/cuda/device_batch.h"
#include "codec/cuda/events.h"
#include "codec/cuda/launcher.h"
#include "codec/cuda_engine.h"

namespace atomo::cuda {
namespace {

class CudaEngine final : public Engine {
 public:
  explicit CudaEngine(CudaEngineOptions options)
      : options_(std::move(options)),
        streams_{options_.stream, options_.second_stream.value_or(options_.stream)},
        tools_{{{*this, streams_[0], options_.wave_entries},
                {*this, streams_[1], options_.wave_entries}}} {
    int devices = 0;
    check(cudaGetDeviceCount(&devices), "cudaGetDeviceCount");
    if (options_.device < 0 || options_.device >= devices) {
      refuse("there is no CUDA device ", options_.device, "; valid ones are 0 to ", devices - 1);
    }
  }

  ~CudaEngine() override {
    if (!tools_[0].is_open() && !tools_[1].is_open()) return;
    try {
      const DeviceGuard guard(options_.device);
      for (StreamTools& tools : tools_) tools.close();
    } catch (const std::runtime_error&) {
      // The runtime has shut down, at the process's exit, or the device has failed.
    }
  }

  std::unique_ptr<Batch> prepare(std::vector<Piece> pieces) override {
    const DeviceGuard guard(options_.device);
    return make_batch(std::move(pieces), *this, pool_, options_.device, workspace());
  }

  std::unique_ptr<ResidualOps> prepare_residual_ops(std::vector<Piece> pieces) override {
    const DeviceGuard guard(options_.device);
    return make_residual_ops(pieces, *this, options_.device, workspace());
  }

  std::unique_ptr<TimingEvent> record_event() override {
    const DeviceGuard guard(options_.device);
    auto event = std::make_unique<DeviceEvent>();
    event->record(stream_);
    return event;
  }

  std::shared_ptr<std::byte> allocate(size_t num_bytes) override {
    const DeviceGuard guard(options_.device);
    num_bytes = std::max(num_bytes, kPayloadAlignment);  // An empty buffer still has an address.
    if (options_.allocate) return options_.allocate(num_bytes);
    void* memory = nullptr;
    check(cudaMallocAsync(&memory, num_bytes, stream_), "cudaMallocAsync");
    return {static_cast<std::byte*>(memory),
            [device = options_.device, stream = stream_](std::byte* own) {
              try {
                const DeviceGuard owner(device);
                check(cudaFreeAsync(own, stream), "cudaFreeAsync");
              } catch (const std::runtime_error&) {
                // The runtime has shut down or the device has failed, and the memory went with it.
              }
            }};
  }

  void copy(std::byte* to, const std::byte* from, size_t num_bytes, Direction direction) override {
    if (num_bytes == 0) return;
    const DeviceGuard guard(options_.device);
    const cudaMemcpyKind kind = direction == Direction::kWithin     ? cudaMemcpyDeviceToDevice
                                : direction == Direction::kFromHost ? cudaMemcpyHostToDevice
                                                                    : cudaMemcpyDeviceToHost;
    check(cudaMemcpyAsync(to, from, num_bytes, kind, stream_), "cudaMemcpyAsync");
    if (direction == Direction::kWithin) return;
    check(cudaStreamSynchronize(stream_), "cudaStreamSynchronize");
  }

  // Each round costs launches and a call of NCCL, so one of DDP's 25 MB buckets is one round. A
  // larger call, as FSDP makes, has several, and the link works while the later ones are coded.
  size_t round_bytes() const override { return size_t{32} << 20; }

  std::unique_ptr<Stopwatch> make_stopwatch() override {
    return std::make_unique<DeviceStopwatch>(options_.device, stream_);
  }

  bool queues_work() const override { return true; }
  int stream_in_use() const override { return in_use_; }

  void use_stream(int index) override {
    stream_ = streams_.at(index);
    in_use_ = index;
  }

  void join_streams() override {
    if (!options_.second_stream) return;
    const DeviceGuard guard(options_.device);
    for (const int from : {0, 1}) {
      join_.record(streams_[from]);
      join_.block(streams_[1 - from]);
    }
  }

 private:
  Workspace workspace() { return {*this, stream_, tools_[in_use_]}; }

  CudaEngineOptions options_;
  std::array<cudaStream_t, kMostStreams> streams_;
  std::array<StreamTools, kMostStreams> tools_;
  int in_use_ = 0;
  cudaStream_t stream_ = streams_[0];
  DeviceEvent join_;
  ThreadPool pool_;
};

}  // namespace
}  // namespace atomo::cuda

namespace atomo {

std::shared_ptr<Engine> make_cuda_engine(CudaEngineOptions options) {
  return std::make_shared<cuda::CudaEngine>(std::move(options));
}

bool is_capturing(cudaStream_t stream) {
  cudaStreamCaptureStatus status = cudaStreamCaptureStatusNone;
  cuda::check(cudaStreamIsCapturing(stream, &status), "cudaStreamIsCapturing");
  return status != cudaStreamCaptureStatusNone;
}

}  // namespace atomo
