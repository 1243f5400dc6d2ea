// What a rank pays as the group grows.
#include "support/examples.h"
#include "support/job.h"
#include "support/paper.h"

namespace atomo::test {
namespace {

struct Traffic {
  double busiest = 0;
  double mean = 0;
};

// The bytes that ranks receive, with a scatter's pieces dealt out in turn.
Traffic traffic_of(const Route& route, int ranks) {
  const auto payload = static_cast<double>(planned_bytes(route.pieces));
  if (route.exchange == Exchange::kAllGather) return {(ranks - 1) * payload, (ranks - 1) * payload};
  Values owned(ranks);
  for (size_t i = 0; i < route.pieces.size(); ++i) {
    owned[i % ranks] += route.pieces[i].planned_bytes();
  }
  const double most = max_magnitude(owned);
  return {(ranks - 1) * most + payload - most, 2 * payload * (ranks - 1) / ranks};
}

double mean_traffic(std::string_view method, const Shape& shape, int ranks) {
  return traffic_of(route_all_reduce(Method(method), DType::kFloat32, shape, ranks), ranks).mean;
}

std::vector<Shape> real_layers() {
  return {{64, 64, 3, 3}, {512, 512, 3, 3}, {768, 768}, {768, 3072}, {3072, 768}, {50257, 768}};
}

TEST(Routes, KeepTheSavingOfAtomsOnAnyNumberOfRanks) {
  for (const Shape& shape : real_layers()) {
    for (const int ranks : {2, 3, 4, 8, 16, 64}) {
      SCOPED_TRACE(concat(spell(shape), " on ", ranks));
      const double ring = 2.0 * count_bytes(DType::kFloat32, shape) * (ranks - 1) / ranks;
      for (const int ratio : {8, 30, 200}) {
        const double saving = ring / mean_traffic(concat("tight:ratio=", ratio), shape, ranks);
        EXPECT_GE(saving, ratio);
        if (count_entries(shape) > 100000) {
          EXPECT_LE(saving, 1.12 * ratio);
        }
      }
      EXPECT_LE(mean_traffic("lowrank", shape, ranks), 2.5 * mean_traffic("lowrank", shape, 2));
    }
  }
}

TEST(Routes, ATighterMethodNeverMovesMore) {
  std::vector<Shape> shapes = real_layers();
  shapes.insert(shapes.end(), {{100000}, {64, 3, 7, 7}, {10, 512}, {128, 128}, {4096, 4}});
  for (const Shape& shape : shapes) {
    for (const int ranks : {2, 3, 4, 5, 8, 16, 64}) {
      for (const auto& [tighter, looser] : {std::pair{"tight", "hadamard:bits=2"},
                                            {"tight:feedback=off", "hadamard:bits=2"},
                                            {"tight", "tight:ratio=8"},
                                            {"tight:ratio=100", "tight"},
                                            {"tight:ratio=200", "tight:ratio=100"}}) {
        EXPECT_LE(mean_traffic(tighter, shape, ranks), mean_traffic(looser, shape, ranks))
            << tighter << " " << spell(shape) << " on " << ranks;
      }
    }
  }
}

TEST(Routes, NeverCodeASumAgainAtOneBitInTightsPlace) {
  const Route route = route_all_reduce(Method("tight"), DType::kFloat32, {1 << 20}, 8);
  EXPECT_EQ(route.exchange, Exchange::kScatter);
  EXPECT_EQ(route.method.options().bits, 2);
}

TEST(Routes, ShareTheLayersOfRepeatedBlocksAmongAllOwners) {
  for (const int ranks : {3, 4, 8}) {
    for (const uint32_t period : {1, 2, 9, 12, 16}) {
      Route route = route_all_reduce(Method("lowrank"), DType::kFloat32, {768, 768}, ranks);
      Values layers(ranks);
      for (uint32_t block = 0; block < 96; ++block) {
        route.deal(2 + block * period, ranks);
        ++layers[route.first_owner % ranks];
      }
      EXPECT_LE(max_magnitude(layers), 1.5 * 96 / ranks) << ranks << " " << period;
    }
  }
}

TEST(Routes, KeepOneBitNearOneBitAnEntry) {
  for (const int ranks : {4, 64}) {
    for (const int64_t entries : {9408, 36864, 2359296}) {
      const Route route =
          route_all_reduce(Method("hadamard:bits=1"), DType::kFloat32, {entries}, ranks);
      EXPECT_LE(8.0 * planned_bytes(route.pieces) / entries, ranks == 4 ? 1.07 : 1.15) << entries;
    }
  }
}

TEST(Routes, NeverPassADenseRing) {
  const std::vector<Shape> shapes = {{8},         {1000},          {64, 3, 7, 7},    {96, 1, 3, 3},
                                     {10, 512},   {256, 64, 1, 1}, {512, 512, 3, 3}, {768, 3072},
                                     {50257, 768}};
  std::vector<const char*> methods = {
      "qsgd:bits=8,block=8",      "entry:fraction=0.45", "entry:s=100",
      "spectral:s=16,shape=rows", "spectral:s=200",      "spectral:exchange=scatter",
      "entry:exchange=scatter",   "hadamard:bits=8",     "lowrank:rank=64,bits=32"};
  for (const Example& example : all_examples()) methods.push_back(example.text);
  for (const char* text : methods) {
    const Method method(text);
    for (const Shape& shape : shapes) {
      for (const int ranks : {1, 2, 3, 4, 7, 16, 33, 64, 100, 256, 1000, 1024}) {
        for (const DType dtype : {DType::kFloat32, DType::kBFloat16}) {
          const Route route = route_all_reduce(method, dtype, shape, ranks);
          const Traffic traffic = traffic_of(route, ranks);
          const double ring = 2.0 * count_bytes(dtype, shape) * (ranks - 1) / ranks;
          SCOPED_TRACE(concat(text, " ", name_of(dtype), " ", spell(shape), " on ", ranks));
          if (!is_exact(route.method)) {
            ASSERT_LE(traffic.busiest, ring);
            continue;
          }
          // An exact layer moves a ring's bytes, but in pieces of 64 to 128 entries at the least.
          // One too short to give each rank a piece puts more on the owners, and less on the rest.
          ASSERT_LE(traffic.mean, ring + 2 * kPayloadAlignment);
          ASSERT_LE(traffic.busiest, ring + ranks * 128.0 * size_of(dtype));
        }
      }
    }
  }
}

TEST(Routes, KeepTheirSavingOnAThousandRanks) {
  const Shape shape = {512, 512, 3, 3};
  for (const auto& [method, saving] : {std::pair{"qsgd", 6.5}, {"entry", 4.5}, {"spectral", 4.0}}) {
    const Route route = route_all_reduce(Method(method), DType::kFloat32, shape, 1024);
    EXPECT_EQ(route.exchange, Exchange::kScatter);
    EXPECT_GE(2 * count_bytes(DType::kFloat32, shape) / traffic_of(route, 1024).busiest, saving)
        << method;
  }
}

// Counts what is allocated through it, which is all that a collective holds.
class MeteredEngine final : public Engine {
 public:
  explicit MeteredEngine(Engine& engine) : engine_(engine) {}

  std::unique_ptr<Batch> prepare(std::vector<Piece> pieces) override {
    return engine_.prepare(std::move(pieces));
  }
  std::unique_ptr<ResidualOps> prepare_residual_ops(std::vector<Piece> pieces) override {
    return engine_.prepare_residual_ops(std::move(pieces));
  }
  std::unique_ptr<TimingEvent> record_event() override { return engine_.record_event(); }
  std::shared_ptr<std::byte> allocate(size_t num_bytes) override {
    allocated += num_bytes;
    return engine_.allocate(num_bytes);
  }
  void copy(std::byte* to, const std::byte* from, size_t num_bytes, Direction direction) override {
    engine_.copy(to, from, num_bytes, direction);
  }
  size_t round_bytes() const override { return engine_.round_bytes(); }

  size_t allocated = 0;

 private:
  Engine& engine_;
};

TEST(Scatter, BytesMemoryAndAddedVarianceStayFlatUpTo64Ranks) {
  constexpr int64_t kEntries = 1 << 17;
  const Method method("qsgd:exchange=scatter");
  const double payload = kEntries / 2.0 + kEntries / 128.0 * 4;
  const Values gradient = noise(kEntries, 1);
  // Each rank has the same blocks in another order, and so the same variance.
  const auto gradient_of = [&](int rank) {
    Values own = gradient;
    std::rotate(own.begin(), own.begin() + 128 * rank, own.end());
    return own;
  };
  const double once = entrywise_variance(method, gradient);
  for (const int ranks : {2, 4, 8, 16, 32, 64}) {
    each_rank(ranks, [&](const Rank& rank) {
      const auto engine = std::make_shared<MeteredEngine>(*rank.engine);
      ParameterTable table;
      const Slot slot = {table.add({"layer", {kEntries}, DType::kFloat32, method}), 0};
      Reducer reducer(table, engine, rank.transport, {});
      const Bytes input = to_bytes(gradient_of(rank.index()), DType::kFloat32);
      Bytes output(input.size());
      reducer.all_reduce({&slot, 1}, input.data(), output.data(), Combine::mean(ranks));
      EXPECT_TRUE(rank.agrees_on(output));
      EXPECT_LT(table.stats().wire_bytes, 2 * payload);
      EXPECT_GE(engine->allocated, payload);
      EXPECT_LE(engine->allocated, 2.1 * payload);
      if (rank.index() != 0) return;

      Values error = from_bytes(output, DType::kFloat32);
      for (int r = 0; r < ranks; ++r) add_to(error, gradient_of(r), -1.0 / ranks);
      // An all-gather's variance is once / ranks. Coding the mean adds about as much again.
      const double ratio = dot(error, error) / (once / ranks);
      testing::Test::RecordProperty(concat("variance_ratio_", ranks), concat(ratio));
      EXPECT_NEAR(ratio, 2.1, 0.3);
    });
  }
}

}  // namespace
}  // namespace atomo::test
