// Tensors lie on one GPU for each rank and travel over NCCL. The world only introduces the ranks.
#include <nccl.h>

#include <algorithm>
#include <array>
#include <optional>
#include <set>

#include "codec/cuda_engine.h"
#include "perf/watchdog.h"
#include "transport/cuda_handles.h"

namespace atomo::perf {
namespace {

void check(ncclResult_t result, const char* call) {
  if (result == ncclSuccess) return;
  const char* detail = ncclGetLastError(nullptr);
  const bool detailed = detail != nullptr && *detail != '\0';
  throw CommunicationError(concat(call, " failed: ", ncclGetErrorString(result),
                                  detailed ? "; " : "", detailed ? detail : ""));
}

int choose_device(const Options& options, int local_rank) {
  int devices = 0;
  const cudaError_t status = cudaGetDeviceCount(&devices);
  if (status != cudaSuccess || devices == 0) {
    throw std::runtime_error(concat("there is no GPU to use (", cudaGetErrorName(status),
                                    "); pass --cpu to run on host memory"));
  }
  if (options.device >= devices) {
    refuse("NCCL_TESTS_DEVICE is ", *options.device, "; valid: 0 to ", devices - 1);
  }
  return options.device.value_or(local_rank % devices);
}

// NCCL refuses two ranks with the same host and PCI address. With a host identity for each rank it
// accepts them, and connects them through its network transport. It reads these variables only
// once, so they must be set before its first call.
void pose_as_separate_hosts(int rank, bool single_host) {
  setenv("NCCL_HOSTID", concat(host_name(), "-rank", rank).c_str(), 1);
  // NVLink's multi-host and multicast features would be set up twice on one GPU.
  setenv("NCCL_MNNVL_ENABLE", "0", 1);
  setenv("NCCL_NVLS_ENABLE", "0", 1);
  if (!single_host) return;
  // Loopback is always there, whatever network the site's own settings and plugins expect.
  setenv("NCCL_NET", "Socket", 1);
  setenv("NCCL_SOCKET_IFNAME", "lo", 1);
  setenv("NCCL_IB_DISABLE", "1", 1);
}

class CudaDevice final : public Device {
 public:
  CudaDevice(const Options& options, World& world, const Group& group) {
    cudaDeviceProp properties = {};
    world.fail_together([&] {
      facts_.number = choose_device(options, world.local_rank());
      check_cuda_call(cudaGetDeviceProperties(&properties, facts_.number),
                      "cudaGetDeviceProperties");
    });
    describe(properties, world, group);
    watchdog_.emplace(world, options.communicator.timeout);

    ncclUniqueId id = {};
    int64_t bytes_at_start = 0;
    world.fail_together([&] {
      check_cuda_call(cudaSetDevice(facts_.number), "cudaSetDevice");
      if (!options.null_stream) stream_ = make_cuda_stream();
      bytes_at_start = used_bytes();
      check(ncclGetVersion(&facts_.nccl_version), "ncclGetVersion");
      if (group.rank == 0) check(ncclGetUniqueId(&id), "ncclGetUniqueId");
    });
    id = world.all_gather(id)[group.members.front()];
    watchdog_->run("ncclCommInitRank", [&] {
      check(ncclCommInitRank(&comm_, group.size(), id, group.rank), "ncclCommInitRank");
    });
    engine_ = make_cuda_engine({facts_.number, stream_.get(), {}});
    CommunicatorOptions queued = options.communicator;
    // Comparing every call would make the host wait for the stream each time.
    queued.compare_every_call = false;
    communicator_.emplace(comm_, stream_.get(), options.method, queued);
    facts_.setup_bytes = used_bytes() - bytes_at_start;
  }

  ~CudaDevice() override {
    watchdog_->run("ncclCommDestroy", [&] {
      const bool aborted = communicator_->failed();
      communicator_.reset();
      if (!aborted) ncclCommDestroy(comm_);
    });
  }

  Facts facts() const override { return facts_; }
  int64_t used_bytes() const override {
    size_t free = 0;
    size_t total = 0;
    check_cuda_call(cudaMemGetInfo(&free, &total), "cudaMemGetInfo");
    return static_cast<int64_t>(total - free);
  }
  Engine& engine() override { return *engine_; }
  Communicator& communicator() override { return *communicator_; }

  void start_plain(const Case& line, const Tensor& input, const Tensor& output) override {
    // The communicator aborts comm_ when a transfer fails, after which no call may use it.
    if (communicator_->failed()) throw CommunicationError("the NCCL communicator has failed");
    constexpr std::array kTypes = {ncclFloat32, ncclFloat16, ncclBfloat16, ncclFloat64};
    const ncclDataType_t type = kTypes.at(static_cast<size_t>(line.dtype));
    if (line.collective == Collective::kAllGather) {
      return check(ncclAllGather(input.data, output.data, line.count(), type, comm_, stream_.get()),
                   "ncclAllGather");
    }
    const auto reduce =
        line.collective == Collective::kAllReduce ? ncclAllReduce : ncclReduceScatter;
    check(reduce(input.data, output.data, line.count(), type,
                 line.op == Op::kMean ? ncclAvg : ncclSum, comm_, stream_.get()),
          "the plain collective");
  }

  void synchronise() override {
    check_cuda_call(cudaStreamSynchronize(stream_.get()), "cudaStreamSynchronize");
  }

  void run_with_timeout(const char* activity, FunctionRef<void()> action) override {
    watchdog_->run(activity, action);
  }

 private:
  // A scheduler may show each rank one GPU as device 0, so only PCI addresses tell GPUs apart.
  void describe(const cudaDeviceProp& properties, World& world, const Group& group) {
    std::array<char, 32> address = {};
    std::snprintf(address.data(), address.size(), "%04x:%02x:%02x", properties.pciDomainID,
                  properties.pciBusID, properties.pciDeviceID);
    facts_.address = address.data();
    facts_.name = properties.name;
    facts_.transport = "nccl";

    const std::vector<std::string> hosts = world.all_gather_bytes(host_name());
    const std::vector<std::string> gpus = world.all_gather_bytes(host_name() + facts_.address);
    const int64_t sharers = std::ranges::count(gpus, gpus[world.rank()]);
    facts_.shared = std::ranges::max(world.all_gather(sharers)) > 1;
    facts_.memory_bytes = std::ranges::min(
        world.all_gather(static_cast<int64_t>(properties.totalGlobalMem) / sharers));

    std::set<std::string> group_hosts;
    std::set<std::string> group_gpus;
    for (const int member : group.members) {
      group_hosts.insert(hosts[member]);
      group_gpus.insert(gpus[member]);
    }
    if (group_gpus.size() < group.members.size()) {
      pose_as_separate_hosts(world.rank(), group_hosts.size() == 1);
    }
  }

  Facts facts_;
  std::optional<Watchdog> watchdog_;
  CudaStream stream_;  // This stays null under -y 1, and so stands for the default stream.
  ncclComm_t comm_ = nullptr;
  std::shared_ptr<Engine> engine_;
  std::optional<Communicator> communicator_;
};

}  // namespace

std::unique_ptr<Device> make_cuda_device(const Options& options, World& world, const Group& group) {
  return std::make_unique<CudaDevice>(options, world, group);
}

}  // namespace atomo::perf
