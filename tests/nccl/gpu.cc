#include "nccl/gpu.h"

#include "codec/cuda_engine.h"
#include "support/ranks.h"
#include "transport/nccl.h"

namespace atomo::test {
namespace {

constexpr std::chrono::minutes kTimeout(2);

}  // namespace

Gpu::Gpu(ncclComm_t comm, int rank, int device, std::function<void()> barrier)
    : comm_(comm), rank_(rank), barrier_(std::move(barrier)) {
  const OnDevice on_device(device);
  stream_ = make_cuda_stream();
  engine_ = make_cuda_engine({device, stream_.get(), {}});
}

Communicator Gpu::connect(const char* method, CommunicatorOptions options) {
  may_have_aborted_ |= options.timeout < kTimeout;
  options.timeout = std::min<std::chrono::milliseconds>(options.timeout, kTimeout);
  return {comm_, stream(), Method(method), options};
}

// The collectives' suite gets blocking communicators, and the Communicator's non-blocking ones.

// NOLINTNEXTLINE(performance-unnecessary-value-param)
void on_ranks(int count, RankBody body) {
  on_gpus(count, true, [&](Gpu& gpu) {
    body(gpu.shared_engine(), std::make_shared<NcclTransport>(gpu.comm(), gpu.stream(), kTimeout));
  });
}

void on_members(int count, const std::function<void(Member&)>& body) {
  on_gpus(count, false, body);
}

}  // namespace atomo::test
