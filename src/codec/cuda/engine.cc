#include <algorithm>

#include "codec/cuda/device_batch.h"
#include "codec/cuda/launcher.h"
#include "codec/cuda_engine.h"

namespace atomo::cuda {
namespace {

class DeviceEvent final : public TimingEvent {
 public:
  explicit DeviceEvent(cudaStream_t stream) {
    cudaEvent_t event = nullptr;
    check(cudaEventCreate(&event), "cudaEventCreate");
    event_.reset(event);
    check(cudaEventRecord(event, stream), "cudaEventRecord");
  }

  double seconds_since(const TimingEvent& earlier) const override {
    cudaEvent_t start = static_cast<const DeviceEvent&>(earlier).event_.get();
    float milliseconds = 0;
    check(cudaEventSynchronize(event_.get()), "cudaEventSynchronize");
    check(cudaEventElapsedTime(&milliseconds, start, event_.get()), "cudaEventElapsedTime");
    return milliseconds / 1e3;
  }

 private:
  std::unique_ptr<CUevent_st, decltype(&cudaEventDestroy)> event_ = {nullptr, cudaEventDestroy};
};

class CudaEngine final : public Engine {
 public:
  explicit CudaEngine(CudaEngineOptions options)
      : options_(std::move(options)), solver_(*this, options_.stream) {
    int devices = 0;
    check(cudaGetDeviceCount(&devices), "cudaGetDeviceCount");
    if (options_.device < 0 || options_.device >= devices) {
      refuse("there is no CUDA device ", options_.device, "; valid ones are 0 to ", devices - 1);
    }
  }

  ~CudaEngine() override {
    if (!solver_.is_open()) return;
    try {
      const DeviceGuard guard(options_.device);
      solver_.close();
    } catch (const std::runtime_error&) {
      // The runtime has shut down, at the process's exit, or the device has failed.
    }
  }

  std::unique_ptr<Batch> prepare(std::vector<Piece> pieces) override {
    const DeviceGuard guard(options_.device);
    return make_batch(std::move(pieces), *this, pool_, options_.device,
                      Workspace(*this, options_.stream, solver_));
  }

  std::unique_ptr<ResidualOps> prepare_residual_ops(std::vector<Piece> pieces) override {
    const DeviceGuard guard(options_.device);
    return make_residual_ops(pieces, *this, options_.device,
                             Workspace(*this, options_.stream, solver_));
  }

  std::unique_ptr<TimingEvent> record_event() override {
    const DeviceGuard guard(options_.device);
    return std::make_unique<DeviceEvent>(options_.stream);
  }

  std::shared_ptr<std::byte> allocate(size_t num_bytes) override {
    const DeviceGuard guard(options_.device);
    num_bytes = std::max(num_bytes, kPayloadAlignment);  // An empty buffer still has an address.
    if (options_.allocate) return options_.allocate(num_bytes);
    void* memory = nullptr;
    check(cudaMallocAsync(&memory, num_bytes, options_.stream), "cudaMallocAsync");
    return {static_cast<std::byte*>(memory),
            [device = options_.device, stream = options_.stream](std::byte* own) {
              try {
                const DeviceGuard owner(device);
                check(cudaFreeAsync(own, stream), "cudaFreeAsync");
              } catch (const std::runtime_error&) {
                // As in the destructor. The memory went with the device's context.
              }
            }};
  }

  void copy(std::byte* to, const std::byte* from, size_t num_bytes, Direction direction) override {
    if (num_bytes == 0) return;
    const DeviceGuard guard(options_.device);
    const cudaMemcpyKind kind = direction == Direction::kWithin     ? cudaMemcpyDeviceToDevice
                                : direction == Direction::kFromHost ? cudaMemcpyHostToDevice
                                                                    : cudaMemcpyDeviceToHost;
    check(cudaMemcpyAsync(to, from, num_bytes, kind, options_.stream), "cudaMemcpyAsync");
    if (direction == Direction::kWithin) return;
    check(cudaStreamSynchronize(options_.stream), "cudaStreamSynchronize");
  }

  // Coding is much faster than any link, and each round costs launches. DDP's buckets are 25 MB.
  size_t round_bytes() const override { return size_t{256} << 20; }

 private:
  CudaEngineOptions options_;
  SolverHandle solver_;
  ThreadPool pool_;
};

}  // namespace
}  // namespace atomo::cuda

namespace atomo {

std::shared_ptr<Engine> make_cuda_engine(CudaEngineOptions options) {
  return std::make_shared<cuda::CudaEngine>(std::move(options));
}

}  // namespace atomo
