// A row that is zero on all ranks is zero in the mean, however the layer travels.
#include "collective/agreement.h"
#include "support/job.h"
#include "support/rows.h"

namespace atomo::test {
namespace {

// Its parameter lists each rank's host, by one letter.
class ZeroRows : public testing::TestWithParam<std::string> {};

TEST_P(ZeroRows, StayZeroOverEveryExchangeAndWithFeedback) {
  const int ranks = static_cast<int>(GetParam().size() + 1) / 2;
  if (ranks > test_rank_traits().max_ranks) GTEST_SKIP() << "there are too few ranks";
  // A scatter cuts the first three layers in the middle of a row.
  const Layers layers = {{"hadamard", {171, 100}},   {"hadamard:bits=3,feedback=on", {171, 100}},
                         {"fourier", {45, 100}},     {"tight", {64, 48}},
                         {"spectral:s=2", {24, 54}}, {"rows", {200, 24}},
                         {"rows:s=25", {200, 24}},   {"spectral:s=2", {64, 1, 5, 5}}};
  const auto row_length = [&](size_t i) {
    return count_entries(layers[i].shape) / layers[i].shape[0];
  };
  each_rank(ranks, [&](const Rank& rank) {
    const ReducerOptions options = {.seed = 7,
                                    .host_report = host_report(GetParam(), rank.index(), ranks)};
    for (const char* exchange : {"allgather", "scatter", "server"}) {
      Job job(rank, over(exchange, layers), options);
      // Of every sixteen rows, all ranks use the last, and each uses one more of its own.
      Values own(16);
      Values unused(16, 1);
      own[15] = own[1 + rank.index()] = 1;
      std::fill_n(unused.begin() + 1, ranks, unused[15] = 0);
      for (int step = 0; step < 3; ++step) {
        for (size_t i = 0; i < layers.size(); ++i) {
          job.write(i, with_row_sizes(job.gradient(i, rank.index()), row_length(i), own));
        }
        const Bytes result = job.reduce(Combine::mean(ranks));
        EXPECT_TRUE(rank.agrees_on(result));
        for (size_t i = 0; i < layers.size(); ++i) {
          SCOPED_TRACE(job.layers[i].method);
          const Values mean = job.values_in(result, i);
          EXPECT_GT(max_magnitude(mean), 0);
          EXPECT_EQ(max_magnitude(with_row_sizes(mean, row_length(i), unused)), 0);
        }
      }
      for (const LayerStats& layer : job.table.stats().layers) {
        EXPECT_FALSE(is_exact(Method(layer.method))) << layer.name;
      }
    }
  });
}

INSTANTIATE_TEST_SUITE_P(Hosts, ZeroRows, testing::Values("a,b,c", "a,a,b,b"));

}  // namespace
}  // namespace atomo::test
