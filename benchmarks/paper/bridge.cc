// Atomo's C++ Communicator as C functions, which communicator.py calls with ctypes. PyTorch's own
// builds have no MPI backend, and the paper's parameter server ran over MPI.
#include <atomo/atomo.h>
#include <mpi.h>

#include <algorithm>
#include <array>
#include <exception>

namespace {

struct Bridge {
  atomo::Communicator communicator;
  std::vector<atomo::Tensor> gradients = {};
};

// Null, or what went wrong.
template <class Action>
const char* attempt(const Action& action) {
  static std::string message;
  try {
    action();
    return nullptr;
  } catch (const std::exception& error) {
    message = error.what();
    return message.c_str();
  }
}

atomo::Tensor floats(float* data, atomo::Shape shape) {
  return {data, atomo::DType::kFloat32, std::move(shape)};
}

}  // namespace

extern "C" {

// `comm` is a Fortran handle, which is an integer under every MPI.
const char* bridge_open(Bridge** bridge, int64_t comm, const char* method, uint64_t seed,
                        int64_t threads) {
  return attempt([&] {
    const atomo::CommunicatorOptions options = {
        .seed = seed, .threads = static_cast<int>(threads), .compare_every_call = false};
    *bridge = new Bridge{atomo::Communicator(MPI_Comm_f2c(static_cast<MPI_Fint>(comm)),
                                             atomo::Method(method), options)};
  });
}

const char* bridge_close(Bridge* bridge) {
  return attempt([&] { delete bridge; });
}

const char* bridge_add_gradient(Bridge* bridge, float* data, const int64_t* sizes, int64_t count) {
  return attempt([&] { bridge->gradients.push_back(floats(data, {sizes, sizes + count})); });
}

const char* bridge_all_reduce(Bridge* bridge) {
  return attempt([&] {
    bridge->communicator.all_reduce(bridge->gradients, bridge->gradients, atomo::Op::kMean);
  });
}

const char* bridge_reduce_to_server(Bridge* bridge) {
  return attempt([&] { bridge->communicator.reduce_to_server(bridge->gradients); });
}

const char* bridge_broadcast_from_server(Bridge* bridge, float* data, int64_t count) {
  return attempt([&] {
    const atomo::Tensor all = floats(data, {count});
    bridge->communicator.broadcast_from_server({&all, 1});
  });
}

// In the order of communicator.Totals.
const char* bridge_totals(Bridge* bridge, double* out) {
  return attempt([&] {
    const atomo::Stats stats = bridge->communicator.stats();
    const std::array totals = {static_cast<double>(stats.payload_bytes),
                               static_cast<double>(stats.wire_bytes), stats.encode_seconds,
                               stats.decode_seconds};
    std::copy(totals.begin(), totals.end(), out);
  });
}

}  // extern "C"
