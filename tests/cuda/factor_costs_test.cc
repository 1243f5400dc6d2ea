// The shim counts what the encoders of `lowrank` and `spectral` read, on a layer of GPT-2.
#include "shim/shim.h"
#include "support/rig.h"

namespace atomo::test {
namespace {

class CudaFactorCosts : public EngineTest {
 protected:
  static constexpr int64_t kSide = 768;

  ~CudaFactorCosts() override { shim::watch(nullptr); }

  /// Both limits are in passes over the gradient. All traffic includes the workspaces.
  static void expect_encode_within(Rig& rig, double most_reads, double most_traffic) {
    shim::watch(rig.input().data());
    shim::take_counts();
    rig.encode({1});
    const shim::Counts counts = shim::take_counts();
    const auto size = static_cast<double>(rig.input().size());
    EXPECT_GE(counts.watched_bytes_read / size, 1);
    EXPECT_LE(counts.watched_bytes_read / size, most_reads);
    EXPECT_LE(counts.sector_bytes / size, most_traffic);
    std::printf("%.2f passes, %.2f with all traffic\n", counts.watched_bytes_read / size,
                counts.sector_bytes / size);
  }
};

TEST_F(CudaFactorCosts, LowRankReadsTwiceFromAWarmStart) {
  Memory warm(engine(), 4 * kSide * sizeof(float));
  warm.fill(0);
  Rig rig(engine(), "lowrank", DType::kFloat32, {kSide, kSide}, 0,
          reinterpret_cast<float*>(warm.data()));
  rig.load(noise(kSide * kSide, 1));
  rig.encode({2});
  expect_encode_within(rig, 2, 2.3);
}

TEST_F(CudaFactorCosts, TheSubspaceRouteReadsThreeTimes) {
  Rig rig(engine(), "spectral", DType::kFloat32, {kSide, kSide});
  rig.load(noise(kSide * kSide, 1));
  expect_encode_within(rig, 3.05, 5.5);
}

}  // namespace
}  // namespace atomo::test
