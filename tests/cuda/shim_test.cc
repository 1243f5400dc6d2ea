// What only the shim can show: that it catches faults, and what a step costs.
#include "shim/shim.h"

// cuRAND's header compiles as host code, given this.
#include <cuda_runtime.h>
#define QUALIFIERS static inline
#include <curand_kernel.h>

#include <cstdio>

#include "codec/cuda/launch.h"
#include "codec/cuda_engine.h"
#include "kernels/cuda/random.h"
#include "shim/solver.h"
#include "support/moments.h"
#include "support/rig.h"

namespace atomo::test {
namespace {

using cuda::check;

TEST(CudaRandom, WordsAreThoseOfCurand) {
  for (uint64_t i = 0; i < 50; ++i) {
    const RandomWords words = make_piece_rng(i, 1, 2, 3, i).words(RngStream::kRows);
    const uint64_t quad = (uint64_t{1} << i) - 1;
    curandStatePhilox4_32_10_t state;
    curand_init(words.key, words.subsequence, 4 * quad, &state);
    for (int j = 0; j < 8; ++j) {
      const uint32_t expected = curand(&state);
      ASSERT_EQ(words[4 * quad + j], expected);
      ASSERT_EQ(cuda::four_words(words, quad + j / 4)[j % 4], expected);
    }
  }
}

enum class Fault { kNone, kIndex, kAlignment, kNoBarrier, kPartialBarrier };

// Thread i writes i - 1, which it gets from its neighbour through shared memory.
struct PassOn : cuda::KernelBase {
  struct Shared {
    int given[kThreads];
  };
  int* out;
  Fault fault;

  void operator()(Shared& shared) const {
    const int own = cuda::thread_index();
    shared.given[own] = own;
    if (fault != Fault::kNoBarrier && (fault != Fault::kPartialBarrier || own < 64))
      cuda::barrier();
    if (fault == Fault::kAlignment) cuda::load(reinterpret_cast<const cuda::Quad<int>*>(out + 1));
    cuda::store(out + own + (fault == Fault::kIndex ? 1 : 0), own > 0 ? shared.given[own - 1] : -1);
  }
};

class ShimFaults : public testing::Test {
 protected:
  ~ShimFaults() override { shim::set_order(shim::Order::kVaried); }

  void queue(Fault fault, cudaStream_t stream = nullptr) {
    check(cudaMemsetAsync(out(), 0, kBytes, stream), "cudaMemsetAsync");
    check(cuda::start(PassOn{{}, out(), fault}, 1, stream), "PassOn");
  }
  bool result_is_right(cudaStream_t stream = nullptr) {
    std::vector<int> result(PassOn::kThreads);
    std::vector<int> expected(PassOn::kThreads);
    std::iota(expected.begin(), expected.end(), -1);
    check(cudaMemcpyAsync(result.data(), out(), kBytes, cudaMemcpyDeviceToHost, stream), "copy");
    check(cudaStreamSynchronize(stream), "cudaStreamSynchronize");
    return result == expected;
  }
  std::string complaint_about(Fault fault) {
    queue(fault);
    std::string message = message_of<std::runtime_error>([&] { result_is_right(); });
    shim::take_fault();
    return message;
  }
  Engine& engine() { return *engine_; }

 private:
  static constexpr size_t kBytes = PassOn::kThreads * sizeof(int);
  int* out() { return reinterpret_cast<int*>(out_.get()); }

  std::shared_ptr<Engine> engine_ = make_cuda_engine({});
  std::shared_ptr<std::byte> out_ = engine_->allocate(kBytes);
};

#define EXPECT_MENTIONS(text, part) \
  EXPECT_PRED_FORMAT2(testing::IsSubstring, part, std::string(text))

TEST_F(ShimFaults, AnIndexOutOfRangeIsCaught) {
  EXPECT_MENTIONS(complaint_about(Fault::kIndex), "thread 255: a write of 4 bytes is outside");
  EXPECT_MENTIONS(complaint_about(Fault::kAlignment), "a read of 16 bytes is misaligned");
  EXPECT_EQ(complaint_about(Fault::kNone), "nothing was thrown");
}

TEST_F(ShimFaults, AMissingBarrierIsCaughtByTheOrderOfFibres) {
  const auto wrong_runs = [&](shim::Order order, Fault fault) {
    shim::set_order(order);
    int wrong = 0;
    for (int run = 0; run < 8; ++run) {
      queue(fault);
      wrong += result_is_right() ? 0 : 1;
    }
    return wrong;
  };
  EXPECT_EQ(wrong_runs(shim::Order::kAscending, Fault::kNoBarrier), 0);  // One order would miss it.
  EXPECT_EQ(wrong_runs(shim::Order::kDescending, Fault::kNoBarrier), 8);
  EXPECT_GE(wrong_runs(shim::Order::kVaried, Fault::kNoBarrier), 6);
  EXPECT_MENTIONS(complaint_about(Fault::kPartialBarrier), "only a part of a block");
  EXPECT_EQ(wrong_runs(shim::Order::kVaried, Fault::kNone), 0);
}

TEST_F(ShimFaults, AWorkspaceTooSmallIsCaught) {
  cuda::StreamTools tools(engine(), nullptr, CudaEngineOptions().wave_entries);
  cuda::SolverHandle& solver = tools.solver();
  cuda::Workspace space(engine(), nullptr, tools);
  cuda::EigenProblems problems = {
      2, 1, space.take<float>(4), space.take<float>(2), space.take<int>(1), {}};
  check(cudaMemsetAsync(problems.matrices, 0, 16, nullptr), "cudaMemsetAsync");
  solver.prepare(problems);
  solver.solve(problems);
  --problems.workspace.device;
  EXPECT_MENTIONS(message_of<std::runtime_error>([&] { solver.solve(problems); }),
                  "cusolverDnXsyevBatched for 1 of side 2 failed with CUSOLVER_STATUS_INVALID");

  // The same for the kernels' own: an allocator that gives each large request 16 bytes too few.
  const auto mean = make_cuda_engine({.allocate = [&](size_t num_bytes) {
    return engine().allocate(num_bytes == 12 * 12 * sizeof(float) ? num_bytes - 16 : num_bytes);
  }});
  Rig rig(*mean, "spectral", DType::kFloat32, {40, 12});
  rig.load(noise(480, 1));
  EXPECT_MENTIONS(message_of<std::runtime_error>([&] { rig.encode({}); }), "is outside");
  shim::take_fault();
}

TEST_F(ShimFaults, ABufferReadBeforeItsEventIsCaught) {
  cudaStream_t reader = nullptr;
  cudaEvent_t written = nullptr;
  check(cudaStreamCreateWithFlags(&reader, cudaStreamNonBlocking), "cudaStreamCreateWithFlags");
  check(cudaEventCreate(&written), "cudaEventCreate");
  queue(Fault::kNone);
  check(cudaEventRecord(written, nullptr), "cudaEventRecord");
  EXPECT_FALSE(result_is_right(reader));
  check(cudaStreamWaitEvent(reader, written), "cudaStreamWaitEvent");
  EXPECT_TRUE(result_is_right(reader));
  check(cudaEventDestroy(written), "cudaEventDestroy");
  check(cudaStreamDestroy(reader), "cudaStreamDestroy");
}

struct Cost {
  shim::Counts counts;
  int64_t solver_calls;
  double gradient_reads;   // In passes over the gradient,
  double gradient_writes;  // as are these,
  double all_traffic;      // which counts payloads and workspaces too.
};

class CudaCosts : public EngineTest {
 protected:
  ~CudaCosts() override { shim::watch(nullptr); }

  /// A steady step on a bucket of `layers` weights, each with a bias of `bias` entries, and on the
  /// payloads of two ranks.
  std::pair<Cost, Cost> measure(std::string_view method, const Shape& shape, int layers,
                                int64_t bias, DType dtype = DType::kFloat32) const {
    std::vector<Piece> pieces;
    int64_t entries = 0;
    for (int layer = 0; layer < layers; ++layer) {
      for (const auto& [own, size] : {std::pair{method, shape}, {"dense", {bias}}}) {
        for (Piece piece : cut_layer(Method(own).options(), dtype, size, 1)) {
          piece.offset = entries * static_cast<ptrdiff_t>(size_of(dtype));
          entries += piece.entries;
          pieces.push_back(piece);
        }
      }
    }
    const std::unique_ptr<Batch> batch = engine().prepare(pieces);
    Memory gradient(engine(), entries * size_of(dtype));
    const Memory payload(engine(), batch->capacity());
    gradient.write(to_bytes(noise(entries, 1), dtype));
    shim::watch(gradient.data());

    const auto cost_of = [&](const auto& action) {
      shim::take_counts();
      shim::take_solver_calls();
      action();
      const shim::Counts calls = shim::take_counts();
      payload.read();  // Runs the kernels.
      const shim::Counts run = shim::take_counts();
      const auto size = static_cast<double>(gradient.size());
      return Cost{calls, shim::take_solver_calls(), run.watched_bytes_read / size,
                  run.watched_bytes_written / size, run.sector_bytes / size};
    };
    const Cost encode = cost_of([&] { batch->encode(gradient.data(), {1}, payload.data()); });
    return {encode, cost_of([&] {
              batch->decode({payload.data(), 2, 0}, Combine::mean(2), gradient.data());
            })};
  }
};

TEST_F(CudaCosts, AStepOnlyQueuesAFixedNumberOfLaunches) {
  const std::vector<std::pair<const char*, Shape>> cases = {{"qsgd", {300}},
                                                            {"lq", {5000}},
                                                            {"entry", {300}},
                                                            {"hadamard", {5000}},
                                                            {"hadamard", {50, 100}},
                                                            {"rows:s=4", {30, 18}},
                                                            {"fourier:bits=4", {300}},
                                                            {"lowrank", {30, 18}},
                                                            {"tight:ratio=8", {30, 18}},
                                                            {"spectral:bits=4", {30, 18}},
                                                            {"spectral", {30, 18}},
                                                            {"spectral", {66, 65}},
                                                            {"spectral", {130, 129}},
                                                            {"spectral:solver=svd", {30, 18}}};
  for (const auto& [method, shape] : cases) {
    SCOPED_TRACE(concat(method, " on ", spell(shape)));
    const auto one = measure(method, shape, 1, 5);
    const auto many = measure(method, shape, 4, 5);
    EXPECT_EQ(many.first.counts.launches, one.first.counts.launches);
    // The biases take one launch. `tight` has one on either side of its product, and a flat layer
    // under `hadamard` has one for its whole tiles and one for its tail.
    const std::string_view name = method;
    const bool takes_two = name.starts_with("tight") || (name == "hadamard" && shape.size() == 1);
    EXPECT_EQ(many.second.counts.launches, takes_two ? 3 : 2);
    const bool svd = Method(method).options().solver == Solver::kSvd;
    EXPECT_EQ(many.first.solver_calls, svd ? 4 : one.first.solver_calls);
    for (const shim::Counts& counts : {many.first.counts, many.second.counts}) {
      EXPECT_EQ(counts.allocations, 0);
      EXPECT_EQ(counts.host_waits, 0);
      EXPECT_EQ(counts.copies_to_host + counts.copies_from_host, 0);
    }
  }
  // The counters do count.
  const Cost elias = measure("qsgd:coding=elias", {300}, 1, 5).first;
  EXPECT_GT(elias.counts.allocations, 0);
  EXPECT_GT(elias.counts.host_waits, 0);
  EXPECT_GT(elias.counts.copies_to_host, 0);
}

// Prints the table of docs/internals/gpu.md.
TEST_F(CudaCosts, TheGradientIsReadFewTimesAndWrittenOnce) {
  struct Case {
    const char* method;
    Shape shape;
    double most_reads;
    DType dtype = DType::kFloat32;
  };
  for (const Case& own : std::vector<Case>{{"qsgd", {128, 64, 3, 3}, 1.1},
                                           {"qsgd", {128, 64, 3, 3}, 1.1, DType::kBFloat16},
                                           {"qsgd:block=4096,norm=l2", {128, 64, 3, 3}, 1.1},
                                           {"terngrad", {128, 64, 3, 3}, 2},
                                           {"lq", {128, 64, 3, 3}, 3},
                                           {"entry", {128, 64, 3, 3}, 6},
                                           {"hadamard", {128, 64, 3, 3}, 1},
                                           {"fourier", {128, 64, 3, 3}, 2},
                                           {"rows:s=8", {128, 64, 3, 3}, 2.1},
                                           {"lowrank", {128, 64, 3, 3}, 4},
                                           {"tight", {128, 64, 3, 3}, 4.1},
                                           {"spectral:bits=4", {128, 64, 3, 3}, 2.2},
                                           {"spectral", {128, 64, 3, 3}, 2.2},
                                           {"spectral:shape=rows", {128, 64, 3, 3}, 2.2},
                                           {"spectral", {384, 384}, 3.2},
                                           {"spectral:solver=svd", {128, 64, 3, 3}, 3}}) {
    const std::string name = concat(own.method, " on ", name_of(own.dtype), " ", spell(own.shape));
    const auto [encode, decode] = measure(own.method, own.shape, 1, 0, own.dtype);
    EXPECT_GE(encode.gradient_reads, 1) << name;
    EXPECT_LE(encode.gradient_reads, own.most_reads) << name;
    EXPECT_EQ(encode.gradient_writes, 0) << name;
    EXPECT_EQ(decode.gradient_reads, 0) << name;
    EXPECT_EQ(decode.gradient_writes, 1) << name;
    std::printf("%-52s %2d launches, %d solver calls, %.2f passes, %.2f with all traffic\n",
                name.c_str(), static_cast<int>(encode.counts.launches),
                static_cast<int>(encode.solver_calls), encode.gradient_reads, encode.all_traffic);
  }
}

class CudaEngine : public EngineTest {
 protected:
  ~CudaEngine() override { shim::set_solver_fault(shim::SolverFault::kNone); }
};

TEST_F(CudaEngine, AFailedSolverCostsOnlyVariance) {
  for (const char* method : {"spectral:s=40", "spectral:s=40,solver=svd"}) {
    const Values values = noise(66 * 65, 1);
    Rig rig(engine(), method, DType::kFloat32, {66, 65});
    rig.load(values);
    shim::set_solver_fault(shim::SolverFault::kReported);
    Moments moments(values, DType::kFloat32);
    for (int trial = 0; trial < trials(); ++trial) {
      moments.add(rig.estimate({1, 0, static_cast<uint64_t>(trial)}));
    }
    EXPECT_EQ(moments.check_unbiased(), "") << method;
    EXPECT_EQ(moments.check_variance(dot(values, values) * (65.0 / 40 - 1)), "") << method;

    for (const auto silent : {shim::SolverFault::kNanVectors, shim::SolverFault::kZeroValues}) {
      shim::set_solver_fault(silent);
      const double gain = dot(rig.estimate({1}), values) / dot(values, values);
      EXPECT_NEAR(gain, 1, 0.2) << method << ", fault " << static_cast<int>(silent);
    }
  }
}

TEST_F(CudaEngine, AFailedFactorisationLeavesTheWholeGradientToTheResidual) {
  const Values values = matrix_with({3, 1}, 70, 50, 1);
  Rig rig(engine(), "tight", DType::kFloat32, {70, 50});
  rig.load(values);
  shim::set_solver_fault(shim::SolverFault::kReported);
  EXPECT_TRUE(rig.estimate({1}) == Values(values.size()));
  shim::set_solver_fault(shim::SolverFault::kNone);
  EXPECT_LE(relative_error(rig.estimate({1}), values), 0.25);
}

TEST_F(CudaEngine, EachFailedAllocationOnTheDeviceIsAnErrorThatLeavesTheEngineUsable) {
  for (const char* method : {"qsgd:block=37", "qsgd:coding=elias", "entry", "hadamard", "fourier",
                             "spectral", "spectral:solver=svd", "tight"}) {
    int before_failure = -1;
    const auto allocate = [&](size_t num_bytes) {
      if (before_failure-- == 0) throw std::bad_alloc();
      void* memory = nullptr;
      check(cudaMalloc(&memory, num_bytes), "cudaMalloc");
      return std::shared_ptr<std::byte>(static_cast<std::byte*>(memory), cudaFree);
    };
    const auto estimate = [&](Engine& own) {
      Rig rig(own, method, DType::kFloat32, {20, 9});
      rig.load(noise(180, 1));
      return rig.estimate({1});
    };
    const Values expected = estimate(*make_cuda_engine({0, nullptr, allocate}));
    const int allocations = -1 - before_failure;
    ASSERT_GT(allocations, 4) << "the rig alone makes four";
    for (int n = 0; n < allocations; ++n) {
      const std::shared_ptr<Engine> own = make_cuda_engine({0, nullptr, allocate});
      before_failure = n;
      EXPECT_THROW(estimate(*own), std::bad_alloc) << method << ", allocation " << n;
      EXPECT_TRUE(estimate(*own) == expected) << method << ", allocation " << n;
    }
  }
}

TEST_F(CudaEngine, CallsLeaveTheCurrentDeviceAndNameWhatFailed) {
  check(cudaSetDevice(2), "cudaSetDevice");
  {
    Rig rig(engine(), "spectral:solver=svd", DType::kFloat32, {4, 3});
    rig.load(noise(12, 1));
    rig.estimate({});
    EXPECT_MENTIONS(message_of<std::runtime_error>([&] { engine().allocate(size_t{1} << 50); }),
                    "cudaMallocAsync failed with cudaErrorMemoryAllocation");
  }
  int current = 0;
  check(cudaGetDevice(&current), "cudaGetDevice");
  EXPECT_EQ(current, 2);
  EXPECT_EQ(cudaGetLastError(), cudaSuccess);
  check(cudaSetDevice(0), "cudaSetDevice");
  EXPECT_EQ(message_of<InvalidArgument>([] {
              make_cuda_engine({8, nullptr, {}});
            }),
            "there is no CUDA device 8; valid ones are 0 to 7");
}

}  // namespace
}  // namespace atomo::test
