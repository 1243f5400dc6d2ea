// Averages a gradient over this host's GPUs, with one thread for each: nccl_all_reduce [METHOD]
#include <atomo/atomo.h>
#include <cuda_runtime_api.h>
#include <nccl.h>

#include <cmath>
#include <cstdio>
#include <future>
#include <stdexcept>
#include <vector>

namespace {

void check(cudaError_t status) {
  if (status != cudaSuccess) throw std::runtime_error(cudaGetErrorString(status));
}
void check(ncclResult_t status) {
  if (status != ncclSuccess) throw std::runtime_error(ncclGetErrorString(status));
}

void average(int device, ncclComm_t comm, const atomo::Method& method) {
  const atomo::Shape shape = {1024, 1024};
  std::vector<float> host(atomo::count_entries(shape));
  for (size_t i = 0; i < host.size(); ++i) {
    host[i] = std::sin(static_cast<float>(i)) * static_cast<float>(device + 1);
  }
  const size_t num_bytes = host.size() * sizeof(float);
  cudaStream_t stream = nullptr;
  void* gradient = nullptr;
  check(cudaSetDevice(device));
  check(cudaStreamCreate(&stream));
  check(cudaMalloc(&gradient, num_bytes));
  {
    atomo::Communicator communicator(comm, stream, method);
    const atomo::Tensor tensor = {gradient, atomo::DType::kFloat32, shape};

    // The three steps are ordered by the stream.
    check(cudaMemcpyAsync(gradient, host.data(), num_bytes, cudaMemcpyHostToDevice, stream));
    atomo::Request request = communicator.start_all_reduce(tensor, tensor, atomo::Op::kMean);
    check(cudaMemcpyAsync(host.data(), gradient, num_bytes, cudaMemcpyDeviceToHost, stream));
    request.wait();  // Throws if a peer has failed.
    check(cudaStreamSynchronize(stream));

    std::printf("rank %d: entry 1 is %.3f, and the exact mean %.3f\n", communicator.rank(), host[1],
                std::sin(1.0) * (communicator.size() + 1) / 2);
  }
  check(cudaFree(gradient));
  check(cudaStreamDestroy(stream));
}

}  // namespace

int main(int argc, char** argv) try {
  const atomo::Method method = argc > 1 ? atomo::Method(argv[1]) : atomo::Method();
  int devices = 0;
  check(cudaGetDeviceCount(&devices));
  std::vector<ncclComm_t> comms(devices);
  check(ncclCommInitAll(comms.data(), devices, nullptr));

  std::vector<std::future<void>> ranks(devices);
  for (int device = 0; device < devices; ++device) {
    ranks[device] = std::async(std::launch::async, average, device, comms[device], method);
  }
  for (std::future<void>& rank : ranks) rank.get();
  for (ncclComm_t comm : comms) check(ncclCommDestroy(comm));
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
