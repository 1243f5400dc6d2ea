#include "atomo/communicator.h"
#include "codec/cuda_engine.h"
#include "communicator/backend.h"
#include "transport/nccl.h"

namespace atomo {
namespace {

class StreamFence final : public detail::Fence {
 public:
  StreamFence(NcclTransport& transport, cudaStream_t stream)
      : transport_(transport), stream_(stream) {
    const OnDevice on_device(transport_.device());
    event_ = make_cuda_event();
  }

  void place() override {
    const OnDevice on_device(transport_.device());
    record(event_, stream_);
  }

  // In this order, since an abort is one of the things that let the event pass.
  bool passed() override {
    const bool passed = has_passed(event_);
    transport_.require_health();
    return passed;
  }

 private:
  NcclTransport& transport_;
  cudaStream_t stream_;
  CudaEvent event_;
};

// A kernel that met such a pointer would take the process's whole CUDA context down with it.
void require_reachable(const Tensor& tensor, const char* name, int device) {
  if (count_entries(tensor.shape) == 0) return;
  const OnDevice on_device(device);
  cudaPointerAttributes found = {};
  if (cudaPointerGetAttributes(&found, tensor.data) != cudaSuccess) cudaGetLastError();
  if (found.type == cudaMemoryTypeUnregistered ||
      (found.type == cudaMemoryTypeDevice && found.device != device)) {
    refuse(name, " is at ", tensor.data, "; it must be in the memory of the communicator's ",
           "device, which is ", device);
  }
}

detail::Backend connect(ncclComm_t comm, cudaStream_t stream, const CommunicatorOptions& options) {
  const auto transport = std::make_shared<NcclTransport>(comm, stream, options.timeout);
  detail::Backend backend;
  backend.engine = make_cuda_engine({transport->device(), stream, {}});
  backend.transport = transport;
  backend.make_fence = [=] { return std::make_unique<StreamFence>(*transport, stream); };
  backend.check_memory = [=](const Tensor& tensor, const char* name) {
    require_reachable(tensor, name, transport->device());
  };
  backend.check_stream = [=] {
    if (is_capturing(stream)) refuse(kRefusalOfCapture);
  };
  backend.failed = [=] { return transport->failed(); };
  return backend;
}

}  // namespace

Communicator::Communicator(ncclComm_t comm, cudaStream_t stream, Method method,
                           const CommunicatorOptions& options)
    : Communicator(connect(comm, stream, options), std::move(method), options) {}

}  // namespace atomo
