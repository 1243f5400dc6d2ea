// A Communicator's calls that reuse memory or a number which is still in use.
#include "support/job.h"
#include "support/over_backend.h"

namespace atomo::test {
namespace {

Communicator connect(const Rank& rank, const std::string& method, const std::string& hosts) {
  detail::Backend backend;
  backend.engine = rank.engine;
  backend.transport = rank.transport;
  return Communicator(&backend, Method(method), {.hosts = hosts});
}

std::vector<float> floats(int64_t count, uint64_t seed) {
  const Values values = noise(count, seed);
  return {values.begin(), values.end()};
}

// Returns the result, which goes to that shard of the input, or past them all.
std::vector<float> reduce_scatter_into(int shard, const Rank& rank) {
  constexpr int64_t kEntries = int64_t{64} * 32;
  // With such small rounds, each rank's shard is summed in a round of its own.
  Communicator communicator = connect(rank.with_rounds_of(1024), "terngrad", "a,a,a,a,b,b,b,b");
  std::vector<float> memory = floats((rank.count() + 1) * kEntries, rank.index());
  float* output = &memory[shard * kEntries];
  communicator.reduce_scatter({memory.data(), DType::kFloat32, {rank.count(), 64, 32}},
                              {output, DType::kFloat32, {64, 32}});
  return {output, output + kEntries};
}

TEST(Reuse, AReduceScatterBetweenHostsWritesIntoAnyShardOfItsInput) {
  each_rank(8, [](const Rank& rank) {
    const std::vector<float> apart = reduce_scatter_into(rank.count(), rank);
    for (int shard = 0; shard < rank.count(); ++shard) {
      EXPECT_TRUE(reduce_scatter_into(shard, rank) == apart) << "shard " << shard;
    }
  });
}

// The open step would refer to a freed residual, which the address sanitizer shows.
TEST(Reuse, ANumberInAnOpenStepGoesToATensorWithoutFeedback) {
  each_rank(2, [](const Rank& rank) {
    const std::string with_feedback = "qsgd:feedback=on";
    Communicator communicator = connect(rank, with_feedback, "a,b");
    communicator.set_key("gradient");
    const auto error_of_sum = [&](int64_t count) {
      std::vector<float> values = floats(count, 1);
      const Tensor tensor = {values.data(), DType::kFloat32, {count}};
      communicator.all_reduce(tensor, tensor, Op::kMean);
      return relative_error(Values(values.begin(), values.end()), noise(count, 1));
    };
    EXPECT_LT(error_of_sum(1000), 0.2);
    communicator.set_method(Method("qsgd"));
    for (int count = 300; count < 600; ++count) error_of_sum(count);
    communicator.set_method(Method(with_feedback));
    for (int step = 0; step < 2; ++step) EXPECT_LT(error_of_sum(1000), 0.2);
  });
}

}  // namespace
}  // namespace atomo::test
