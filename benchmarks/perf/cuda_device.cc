// One GPU for each rank. MPI only starts NCCL and gathers the results.
#include <mpi.h>
#include <nccl.h>

#include <array>
#include <optional>

#include "codec/cuda_engine.h"
#include "perf/device.h"
#include "transport/cuda_handles.h"

namespace atomo::perf {
namespace {

void check(ncclResult_t result, const char* call) {
  if (result != ncclSuccess) {
    throw CommunicationError(concat(call, " failed: ", ncclGetErrorString(result)));
  }
}

int choose_device() {
  MPI_Comm host = MPI_COMM_NULL;
  int local_rank = 0;
  MPI_Comm_split_type(MPI_COMM_WORLD, MPI_COMM_TYPE_SHARED, 0, MPI_INFO_NULL, &host);
  MPI_Comm_rank(host, &local_rank);
  MPI_Comm_free(&host);
  int devices = 0;
  if (cudaGetDeviceCount(&devices) != cudaSuccess || devices == 0) {
    throw CommunicationError(
        "this build runs on GPUs, and there is none; build with ATOMO_CUDA=OFF");
  }
  // A scheduler may show each rank its own GPU alone. NCCL refuses two ranks on one.
  return local_rank % devices;
}

class CudaDevice final : public Device {
 public:
  explicit CudaDevice(const Options& options) : device_(choose_device()) {
    check_cuda_call(cudaSetDevice(device_), "cudaSetDevice");
    stream_ = make_cuda_stream();
    int rank = 0;
    int ranks = 1;
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    ncclUniqueId id = {};
    if (rank == 0) check(ncclGetUniqueId(&id), "ncclGetUniqueId");
    MPI_Bcast(&id, sizeof id, MPI_BYTE, 0, MPI_COMM_WORLD);
    check(ncclCommInitRank(&comm_, ranks, id, rank), "ncclCommInitRank");
    engine_ = make_cuda_engine({device_, stream_.get(), {}});
    CommunicatorOptions queued = options.communicator;
    queued.compare_every_call = false;  // Or the host would wait for the stream in every call.
    communicator_.emplace(comm_, stream_.get(), options.method, queued);
  }

  ~CudaDevice() override {
    const bool aborted = communicator_->failed();
    communicator_.reset();
    if (!aborted) ncclCommDestroy(comm_);
  }

  Facts facts() const override {
    cudaDeviceProp properties = {};
    std::array<char, 32> address = {};
    int version = 0;
    check_cuda_call(cudaGetDeviceProperties(&properties, device_), "cudaGetDeviceProperties");
    std::snprintf(address.data(), address.size(), "%04x:%02x:%02x", properties.pciDomainID,
                  properties.pciBusID, properties.pciDeviceID);
    check(ncclGetVersion(&version), "ncclGetVersion");
    return {device_, address.data(), properties.name, version};
  }
  Engine& engine() override { return *engine_; }
  Communicator& communicator() override { return *communicator_; }

  void require_plain(const Case& /*line*/) const override {}

  void start_plain(const Case& line, const std::byte* input, std::byte* output) override {
    constexpr std::array kTypes = {ncclFloat32, ncclFloat16, ncclBfloat16, ncclFloat64};
    const ncclDataType_t type = kTypes.at(static_cast<size_t>(line.dtype));
    if (line.collective == Collective::kAllGather) {
      return check(ncclAllGather(input, output, line.count(), type, comm_, stream_.get()),
                   "ncclAllGather");
    }
    const auto reduce =
        line.collective == Collective::kAllReduce ? ncclAllReduce : ncclReduceScatter;
    check(reduce(input, output, line.count(), type, line.op == Op::kMean ? ncclAvg : ncclSum, comm_,
                 stream_.get()),
          "the plain collective");
  }

  void synchronise() override {
    check_cuda_call(cudaStreamSynchronize(stream_.get()), "cudaStreamSynchronize");
  }

 private:
  int device_;
  CudaStream stream_;
  ncclComm_t comm_ = nullptr;
  std::shared_ptr<Engine> engine_;
  std::optional<Communicator> communicator_;
};

}  // namespace

std::unique_ptr<Device> make_device(const Options& options) {
  return std::make_unique<CudaDevice>(options);
}

}  // namespace atomo::perf
