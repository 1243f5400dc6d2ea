#include <algorithm>
#include <tuple>

#include "codec/cuda/host_batch.h"
#include "codec/cuda/part.h"
#include "codec/cuda_engine.h"

namespace atomo::cuda {
namespace {

template <class Variant>
struct ByMethod;
template <class... Layouts>
struct ByMethod<std::variant<Layouts...>> {
  std::tuple<std::vector<Placed<Layouts>>...> lists;
};

// Pieces of fixed size, whose calls only queue kernels.
class DeviceBatch final : public Batch {
 public:
  DeviceBatch(const std::vector<Piece>& pieces, int device, Workspace workspace)
      : device_(device), workspace_(std::move(workspace)) {
    ByMethod<Layout> sorted;
    for (const Piece& piece : pieces) {
      const Site site = {piece.offset,    capacity_,      piece.first_step,
                         piece.parameter, piece.index,    static_cast<int>(piece.entries),
                         piece.dtype,     piece.kept.warm};
      std::visit(
          [&]<class Own>(const Own& layout) {
            std::get<std::vector<Placed<Own>>>(sorted.lists).push_back({site, layout});
          },
          piece.layout);
      capacity_ += sizes_.emplace_back(piece.planned_bytes());
    }
    const auto add = [&](const auto& list) {
      if (!list.empty()) parts_.push_back(make_part(list, workspace_));
    };
    std::apply([&](const auto&... list) { (add(list), ...); }, sorted.lists);
    workspace_.flush();
  }

  size_t capacity() const override { return capacity_; }

  std::span<const size_t> encode(const std::byte* base, const Throw& roll,
                                 std::byte* payload) override {
    require_aligned(payload, 0);
    const DeviceGuard guard(device_);
    for (const auto& part : parts_) part->encode({base, payload, roll});
    return sizes_;
  }

  void decode(const Payloads& payloads, const Combine& combine, std::byte* base) override {
    require_aligned(payloads.first, payloads.count > 1 ? payloads.stride : 0);
    const DeviceGuard guard(device_);
    for (const auto& part : parts_) part->decode({payloads, combine, base});
  }

 private:
  // A misaligned access would end the process's use of the device.
  void require_aligned(const std::byte* first, size_t stride) const {
    if (capacity_ == 0 || (reinterpret_cast<uintptr_t>(first) | stride) % kPayloadAlignment == 0) {
      return;
    }
    refuse("payloads on a GPU must start at multiples of ", kPayloadAlignment, " bytes; got ",
           static_cast<const void*>(first), " with a stride of ", stride);
  }

  int device_;
  Workspace workspace_;
  std::vector<size_t> sizes_;
  size_t capacity_ = 0;
  std::vector<std::unique_ptr<Part>> parts_;
};

class EventStamp final : public Stamp {
 public:
  explicit EventStamp(cudaStream_t stream) {
    cudaEvent_t event = nullptr;
    check(cudaEventCreate(&event), "cudaEventCreate");
    event_.reset(event);
    check(cudaEventRecord(event, stream), "cudaEventRecord");
  }

  double seconds_since(const Stamp& earlier) const override {
    cudaEvent_t start = static_cast<const EventStamp&>(earlier).event_.get();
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
    if (!std::all_of(pieces.begin(), pieces.end(), std::mem_fn(&Piece::fixed_size))) {
      return make_host_batch(*this, team_, std::move(pieces));
    }
    const DeviceGuard guard(options_.device);
    return std::make_unique<DeviceBatch>(pieces, options_.device,
                                         Workspace(*this, options_.stream, solver_));
  }

  std::unique_ptr<Audit> prepare_audit(std::vector<Piece> pieces) override {
    const DeviceGuard guard(options_.device);
    return make_audit(pieces, *this, options_.device, Workspace(*this, options_.stream, solver_));
  }

  std::unique_ptr<Stamp> stamp() override {
    const DeviceGuard guard(options_.device);
    return std::make_unique<EventStamp>(options_.stream);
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
  Team team_;
};

}  // namespace
}  // namespace atomo::cuda

namespace atomo {

std::shared_ptr<Engine> make_cuda_engine(CudaEngineOptions options) {
  return std::make_shared<cuda::CudaEngine>(std::move(options));
}

}  // namespace atomo
