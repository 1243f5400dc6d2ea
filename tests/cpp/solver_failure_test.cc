// A solver that fails costs variance and nothing else. This program links its own solvers in place
// of Eigen's, and each rank's fail in another way.
#include "methods/spectral/cpu_kernels/solvers.h"
#include "support/job.h"
#include "support/moments.h"

namespace atomo {
namespace {

enum class Fault { kNoConvergence, kNanVector, kRepeatedVector, kNanValue, kZeroValues, kFaults };

thread_local Fault fault = Fault::kNoConvergence;
thread_local int calls = 0;

// Apart from the fault, this is a valid answer: the axes, with equal shares of the trace.
bool solve(double trace, int64_t size, cpu::Rows<float> basis, double* values) {
  ++calls;
  for (int64_t i = 0; i < size; ++i) {
    values[i] = fault == Fault::kZeroValues ? 0 : trace / static_cast<double>(size);
    for (int64_t j = 0; j < size; ++j) basis[i][j] = i == j ? 1 : 0;
  }
  if (fault == Fault::kNoConvergence) std::fill(basis[0], basis[size], 7.0F);
  if (fault == Fault::kNanVector) basis[size - 1][0] = NAN;
  if (fault == Fault::kRepeatedVector) std::copy(basis[0], basis[1], basis[1]);
  if (fault == Fault::kNanValue) std::fill_n(values, size, NAN);
  return fault != Fault::kNoConvergence;
}

}  // namespace

bool cpu::try_eigenvectors(const double* gram, int64_t size, Arena& /*arena*/, Rows<float> basis,
                           double* values) {
  double trace = 0;
  for (int64_t i = 0; i < size; ++i) trace += gram[i * size + i];
  return solve(trace, size, basis, values);
}

bool cpu::try_singular_vectors(const float* matrix, int64_t rows, int64_t columns,
                               Rows<float> basis, double* squares) {
  const test::Values values(matrix, matrix + rows * columns);
  return solve(test::dot(values, values), std::min(rows, columns), basis, squares);
}

namespace test {
namespace {

TEST(FailedSolver, LeavesAnUnbiasedEstimateWithTheSameBitsOnAllRanks) {
  constexpr int kTrials = 60;
  const Layers layers = {{"spectral:s=2", {60, 6}},
                         {"spectral:s=2,solver=svd", {6, 60}},
                         {"spectral:s=8", {129, 130}}};
  // Each rank judges its own part of an all-gather, where no other rank's noise hides a bias.
  each_rank(static_cast<int>(Fault::kFaults), [&](const Rank& rank) {
    fault = static_cast<Fault>(rank.index());
    for (const Layer& layer : layers) {
      SCOPED_TRACE(layer.method);
      Job job(rank, {layer});
      const size_t size = job.bucket.size();
      Memory output(*rank.engine, size * rank.count());
      Moments moments(job.gradient(0, rank.index()), layer.dtype);
      calls = 0;
      for (int trial = 0; trial < kTrials; ++trial) {
        job.reducer.all_gather(0, job.bucket.data(), output.data());
        const Bytes all = output.read();
        moments.add(from_bytes(std::span(all).subspan(rank.index() * size, size), layer.dtype));
      }
      EXPECT_EQ(calls, kTrials);
      EXPECT_EQ(moments.check_unbiased(), "");
      EXPECT_TRUE(rank.agrees_on(output.read()));
    }
  });
}

}  // namespace
}  // namespace test
}  // namespace atomo
