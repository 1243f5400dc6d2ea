// The public Communicator. The collectives' own suite covers the statistics beneath it.
#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>
#include <optional>

#include "communicator/group.h"
#include "core/text.h"
#include "support/memory.h"
#include "support/ranks.h"

namespace atomo::test {
namespace {

using testing::IsSubstring;

// Float32 memory of the engine's, with guards.
class Array {
 public:
  Array(Member& member, Shape shape, uint64_t seed)
      : shape_(std::move(shape)), memory_(member.engine(), count_bytes(DType::kFloat32, shape_)) {
    memory_.write(to_bytes(noise(count_entries(shape_), seed), DType::kFloat32));
  }

  Tensor tensor() const { return {memory_.data(), DType::kFloat32, shape_}; }
  Tensor shard(int index, const Shape& shape) const {
    return {memory_.data() + index * count_bytes(DType::kFloat32, shape), DType::kFloat32, shape};
  }
  Values values() const { return from_bytes(memory_.read(), DType::kFloat32); }

 private:
  Shape shape_;
  Memory memory_;
};

// Rank r's layer i is noise of the seed 100 i + r.
struct Model {
  Model(Member& member, const std::vector<Shape>& shapes, int rank) {
    for (const Shape& shape : shapes) {
      tensors.push_back(arrays.emplace_back(member, shape, 100 * arrays.size() + rank).tensor());
    }
  }
  std::vector<Array> arrays;
  std::vector<Tensor> tensors;
};

Values plain_sum(int64_t count, size_t layer, int first_rank, int ranks, double weight = 1) {
  Values sum(count);
  for (int r = first_rank; r < ranks; ++r) add_to(sum, noise(count, 100 * layer + r), weight);
  return sum;
}

Values part(const Values& values, int index, int64_t count) {
  return {values.begin() + index * count, values.begin() + (index + 1) * count};
}

// The error of `qsgd:bits=8`: small, and yet more than rounding.
void expect_coded(const Values& actual, const Values& exact) {
  EXPECT_LE(relative_error(actual, exact), 0.02);
  EXPECT_GE(relative_error(actual, exact), 1e-4);
}

class Communicators : public testing::TestWithParam<int> {
 protected:
  void SetUp() override {
    if (ranks() > test_rank_traits().max_ranks) GTEST_SKIP() << "there are too few ranks";
  }
  static int ranks() { return GetParam(); }
};

TEST_P(Communicators, ReduceOneTensorInOrOutOfPlace) {
  on_members(ranks(), [](Member& member) {
    Communicator communicator = member.connect("qsgd:bits=8");
    EXPECT_EQ(communicator.size(), ranks());
    const Array input(member, {3001}, communicator.rank());
    const Array output(member, {3001}, 99);
    communicator.all_reduce(input.tensor(), output.tensor());
    expect_coded(output.values(), plain_sum(3001, 0, 0, ranks()));
    EXPECT_EQ(input.values(), noise(3001, communicator.rank()));

    communicator.start_all_reduce(input.tensor(), input.tensor(), Op::kMean).wait();
    expect_coded(input.values(), plain_sum(3001, 0, 0, ranks(), 1.0 / ranks()));

    const Stats stats = communicator.stats();
    EXPECT_EQ(stats.dense_bytes, 2U * 3001 * 4);
    EXPECT_NEAR(1.0 * stats.dense_bytes / stats.payload_bytes, 3.8, 0.1);
    EXPECT_EQ(stats.wire_bytes > 0, ranks() > 1);
  });
}

TEST_P(Communicators, ReduceLayersWhereverTheyLieAndKeepBiasesExact) {
  on_members(ranks(), [](Member& member) {
    Communicator communicator = member.connect("qsgd:bits=8");
    const std::vector<Shape> shapes = {{0, 3}, {20, 30}, {500}, {8, 6, 3, 3}};
    Model inputs(member, shapes, communicator.rank());
    inputs.tensors[0].data = nullptr;
    // Made in another order, so that the two lists are not laid out alike.
    Model outputs(member, {shapes.rbegin(), shapes.rend()}, 50);
    std::reverse(outputs.tensors.begin(), outputs.tensors.end());
    communicator.all_reduce(inputs.tensors, outputs.tensors);
    EXPECT_EQ(inputs.arrays[1].values(), noise(600, 100 + communicator.rank()));
    communicator.start_all_reduce(inputs.tensors, inputs.tensors).wait();

    for (const Array* array : {&inputs.arrays[1], &outputs.arrays[2]}) {
      expect_coded(array->values(), plain_sum(600, 1, 0, ranks()));
    }
    for (const Array* array : {&inputs.arrays[2], &outputs.arrays[1]}) {
      EXPECT_LE(relative_error(array->values(), plain_sum(500, 2, 0, ranks())), 1e-6);
    }
    for (const Array* array : {&inputs.arrays[3], &outputs.arrays[0]}) {
      expect_coded(array->values(), plain_sum(432, 3, 0, ranks()));
    }
    EXPECT_EQ(communicator.stats().layers.at(2).method, "dense");
    communicator.all_reduce(Communicator::Layers(), Communicator::Layers());
  });
}

TEST_P(Communicators, KeepAResidualForEachKey) {
  on_members(ranks(), [](Member& member) {
    Communicator communicator = member.connect("qsgd:bits=3,feedback=on");
    const Shape shape = {300};
    const Array output(member, shape, 0);
    const std::array<std::string, 3> keys = {"", "first", "second"};
    std::vector totals(keys.size(), Values(300));
    constexpr int kSteps = 8;
    for (int step = 0; step < kSteps; ++step) {
      for (size_t i = 0; i < keys.size(); ++i) {
        communicator.set_key(keys[i]);
        const Array input(member, shape, 100 * i + communicator.rank());
        communicator.all_reduce(input.tensor(), output.tensor());
        add_to(totals[i], output.values(), 1.0 / kSteps);
      }
    }
    const auto error = [&](size_t i) {
      return relative_error(totals[i], plain_sum(300, i, 0, ranks()));
    };
    // Errors that cancel fall as 1/8, and independent ones as its root.
    EXPECT_LT(std::max(error(1), error(2)), 0.6 * error(0));
    EXPECT_EQ(communicator.stats().layers.size(), 3U);
  });
}

TEST_P(Communicators, GatherAndScatterInOrOutOfPlace) {
  on_members(ranks(), [](Member& member) {
    Communicator communicator = member.connect("qsgd:bits=8");
    const int rank = communicator.rank();
    const Shape shard = {10, 40};
    const int64_t total = 400 * ranks();
    const Model whole(member, {{total}, {ranks(), 10, 40}}, rank);
    const Model shards(member, {shard, shard}, 50);

    communicator.reduce_scatter(whole.tensors, shards.tensors);
    communicator
        .start_reduce_scatter(whole.tensors[0], whole.arrays[0].shard(rank, shard), Op::kMean)
        .wait();
    for (size_t layer = 0; layer < 2; ++layer) {
      expect_coded(shards.arrays[layer].values(),
                   part(plain_sum(total, layer, 0, ranks()), rank, 400));
    }
    communicator.all_gather(whole.arrays[0].shard(rank, shard), whole.tensors[0]);
    expect_coded(whole.arrays[0].values(), plain_sum(total, 0, 0, ranks(), 1.0 / ranks()));
    communicator.start_all_gather(shards.tensors, whole.tensors).wait();
    for (size_t layer = 0; layer < 2; ++layer) {
      expect_coded(whole.arrays[layer].values(), plain_sum(total, layer, 0, ranks()));
    }
  });
}

TEST_P(Communicators, ServeFromADedicatedRank) {
  on_members(ranks(), [](Member& member) {
    Communicator communicator = member.connect("qsgd:bits=8");
    const Model model(member, {{20, 30}, {30}}, communicator.rank());
    const auto collect = [&] { communicator.reduce_to_server(model.tensors); };
    if (ranks() == 1) {
      EXPECT_PRED_FORMAT2(IsSubstring, "2 ranks or more", message_of<InvalidArgument>(collect));
      return;
    }
    collect();
    if (communicator.rank() > 0) {
      EXPECT_EQ(model.arrays[0].values(), noise(600, communicator.rank()));
    }
    communicator.broadcast_from_server(model.tensors);
    const double weight = 1.0 / (ranks() - 1);
    expect_coded(model.arrays[0].values(), plain_sum(600, 0, 1, ranks(), weight));
    EXPECT_LE(relative_error(model.arrays[1].values(), plain_sum(30, 1, 1, ranks(), weight)), 1e-6);
  });
}

INSTANTIATE_TEST_SUITE_P(Ranks, Communicators, testing::Values(1, 2, 3, 4, 7),
                         testing::PrintToStringParamName());

TEST(CommunicatorPair, StartedCallsRunInOrderAndGiveTheBitsOfBlockingOnes) {
  on_members(2, [](Member& member) {
    const auto run = [&](bool blocking, const CommunicatorOptions& options) {
      Request outliving;
      std::optional communicator = member.connect("qsgd", options);
      const Array array(member, {700}, communicator->rank());
      std::vector<Request> requests;
      for (int call = 0; call < 5; ++call) {
        // The tensor objects are gone before the calls run.
        requests.push_back(communicator->start_all_reduce(array.tensor(), array.tensor()));
        if (blocking) requests.back().wait();
      }
      communicator->all_reduce(array.tensor(), array.tensor());
      for (Request& request : requests) EXPECT_TRUE(request.finished());
      outliving = communicator->start_all_reduce(array.tensor(), array.tensor());
      communicator.reset();
      EXPECT_TRUE(outliving.finished());
      return array.values();
    };
    const Values usual = run(true, {});
    EXPECT_EQ(run(false, {.threads = 2, .compare_every_call = false}), usual);
    EXPECT_NE(run(true, {.seed = 1}), usual);
  });
}

TEST(CommunicatorPair, TheMethodMayChangeBetweenCalls) {
  on_members(2, [](Member& member) {
    Communicator communicator = member.connect("terngrad");
    communicator.set_method(Method("dense"));
    EXPECT_EQ(communicator.method().str(), "dense");
    const Array array(member, {700}, communicator.rank());
    communicator.all_reduce(array.tensor(), array.tensor());
    EXPECT_LE(relative_error(array.values(), plain_sum(700, 0, 0, 2)), 1e-6);
  });
}

TEST(CommunicatorPair, BadArgumentsAreRefusedBeforeAnythingIsSent) {
  on_members(2, [](Member& member) {
    Communicator communicator = member.connect("dense");
    const Array array(member, {64}, communicator.rank());
    const Array other(member, {64}, 9);
    const Tensor good = array.tensor();
    auto* const data = static_cast<std::byte*>(good.data);
    const auto expect = [&](const char* words, const auto& action) {
      if (communicator.rank() == 1) return;  // It would hang if rank 0 sent anything.
      EXPECT_PRED_FORMAT2(IsSubstring, words, message_of<InvalidArgument>(action));
    };
    const auto reduce = [&](const char* words, std::vector<Tensor> in, std::vector<Tensor> out) {
      expect(words, [&] { communicator.all_reduce(in, out); });
    };
    reduce("it must be", {{nullptr, DType::kFloat32, {64}}}, {good});
    reduce("aligned to 4", {{data + 1, DType::kFloat32, {8}}}, {other.shard(0, {8})});
    reduce("negative", {{data, DType::kFloat32, {-1}}}, {good});
    reduce("one dtype", {{data, DType::kFloat16, {128}}}, {other.tensor()});
    reduce("ratio 1:1", {array.shard(0, {32})}, {other.tensor()});
    reduce("2 inputs and 1 outputs", {good, good}, {good});
    reduce("input 0 overlaps output 0", {array.shard(0, {32})},
           {{data + 4, DType::kFloat32, {32}}});
    reduce("overlaps output", {good, good}, {good, good});
    reduce("overlaps", {good, other.tensor()}, {other.tensor(), good});
    expect("ratio 1:2", [&] { communicator.all_gather(good, other.tensor()); });
    expect("ratio 2:1", [&] { communicator.reduce_scatter(good, other.tensor()); });
    expect("overlaps", [&] { communicator.all_gather({data + 4, DType::kFloat32, {32}}, good); });
    expect("Op::kSum", [&] { communicator.all_reduce(good, good, static_cast<Op>(7)); });
    expect("above 0", [&] { member.connect("dense", {.timeout = {}}); });

    communicator.all_reduce(good, good);
    EXPECT_LE(relative_error(array.values(), plain_sum(64, 0, 0, 2)), 1e-6);
  });
}

TEST(CommunicatorPair, RanksThatDifferAllThrowAndCanGoOn) {
  on_members(2, [](Member& member) {
    Communicator communicator = member.connect("dense");
    const Array array(member, {64}, communicator.rank());
    const Tensor own = array.shard(0, {32 + 32 * communicator.rank()});
    const std::string message =
        message_of<CommunicationError>([&] { communicator.start_all_reduce(own, own).wait(); });
    EXPECT_PRED_FORMAT2(IsSubstring, "[32]", message);
    EXPECT_PRED_FORMAT2(IsSubstring, "[64]", message);
    EXPECT_FALSE(communicator.failed());
    communicator.all_reduce(array.tensor(), array.tensor());
    EXPECT_LE(relative_error(array.values(), plain_sum(64, 0, 0, 2)), 1e-6);
  });
}

TEST(CommunicatorPair, ListsAndBroadcastsAreComparedWhole) {
  on_members(2, [](Member& member) {
    Communicator communicator = member.connect("dense");
    const bool first = communicator.rank() == 0;
    const Model shards(member, {{8, 4}, {8, 4}, {8, 4}}, communicator.rank());
    const Model whole(member, {{16, 4}, {16, 4}, {16, 4}}, communicator.rank());
    const auto some = [&](const Model& model, size_t of_first, size_t of_second) {
      return Communicator::Layers(model.tensors).first(first ? of_first : of_second);
    };
    const auto expect = [&](const char* words, const auto& action) {
      EXPECT_PRED_FORMAT2(IsSubstring, words, message_of<CommunicationError>(action));
    };
    expect("0 has 'layer 2: float32 [8, 4]' where rank 1 has nothing more",
           [&] { communicator.all_gather(some(shards, 3, 2), some(whole, 3, 2)); });
    expect("disagree", [&] { communicator.reduce_scatter(some(whole, 1, 2), some(shards, 1, 2)); });
    expect("disagree", [&] { communicator.all_reduce(some(whole, 0, 1), some(whole, 0, 1)); });
    const Tensor turned = shards.arrays[0].shard(0, first ? Shape{8, 4} : Shape{4, 8});
    expect("[4, 8]", [&] { communicator.broadcast_from_server({&turned, 1}); });
    expect("0 has 'operation: broadcast' where rank 1 has 'operation: reduce to the server", [&] {
      first ? communicator.broadcast_from_server(shards.tensors)
            : communicator.reduce_to_server(shards.tensors);
    });
    communicator.broadcast_from_server(shards.tensors);
    EXPECT_EQ(shards.arrays[2].values(), noise(32, 200));
  });
}

TEST(CommunicatorPair, ADroppedRequestsDisagreementIsThrownByTheNext) {
  on_members(2, [](Member& member) {
    Communicator communicator = member.connect("dense");
    const Array array(member, {64}, communicator.rank());
    const Tensor own = array.shard(0, {32 + 32 * communicator.rank()});
    EXPECT_PRED_FORMAT2(IsSubstring, "[32]", message_of<CommunicationError>([&] {
                          Request last = communicator.start_all_reduce(own, own);
                          last = communicator.start_all_reduce(array.tensor(), array.tensor());
                          last.wait();
                        }));
    communicator.all_reduce(array.tensor(), array.tensor());  // It is thrown once.
  });
}

// Rank 0 alone meets tensors that the others never see, or meets them in another order.
TEST(CommunicatorTrio, ADisagreementLeavesNoTrace) {
  constexpr int kRanks = 3;
  if (kRanks > test_rank_traits().max_ranks) GTEST_SKIP() << "there are too few ranks";
  on_members(kRanks, [](Member& member) {
    const std::vector<Shape> shapes = {{96, 64}, {12, 64}};
    for (const char* method : {"qsgd:bits=8,feedback=on,exchange=scatter", "auto:variance=0.001"}) {
      Communicator communicator = member.connect(method);
      communicator.set_key("layers");
      for (int step = 0; step < 6; ++step) {
        const Model model(member, shapes, communicator.rank());
        const Tensor odd = model.tensors[communicator.rank() == 0 ? 1 - step % 2 : step % 2];
        EXPECT_THROW(communicator.all_reduce(odd, odd), CommunicationError);
        for (size_t i = 0; i < shapes.size(); ++i) {
          communicator.all_reduce(model.tensors[i], model.tensors[i]);
          const Values sum = plain_sum(count_entries(shapes[i]), i, 0, kRanks);
          EXPECT_LE(relative_error(model.arrays[i].values(), sum), 0.05) << method << step;
        }
      }
    }
  });
}

TEST(CommunicatorPair, AMetricThatIsNotFiniteLeavesTheResidualsAlone) {
  on_members(2, [](Member& member) {
    const auto last_mean = [&](double metric) {
      Communicator communicator = member.connect("dense");
      Memory scalar(member.engine(), sizeof(float));
      const Tensor tensor = {scalar.data(), DType::kFloat32, {1}};
      const Array input(member, {300}, communicator.rank());
      const Array output(member, {300}, 0);
      for (int step = 0; step < 3; ++step) {
        communicator.set_method(Method("qsgd:bits=3,feedback=on"));
        communicator.set_key("gradient");
        communicator.all_reduce(input.tensor(), output.tensor());
        scalar.write(to_bytes({metric}, DType::kFloat32));
        communicator.set_method(Method("dense"));
        communicator.all_reduce(tensor, tensor);
      }
      return output.values();
    };
    EXPECT_EQ(last_mean(NAN), last_mean(1));
  });
}

// Rank 0 is left waiting in the comparison or, without one, with payloads in flight.
TEST(CommunicatorPair, ASilentPeerGivesAnErrorAndNoHang) {
  for (const bool compare : {true, false}) {
    on_members(2, [=](Member& member) {
      // A first call may connect the ranks and load kernels, which can outlast the short timeout.
      const Array array(member, {700}, 0);
      member.connect("qsgd").all_reduce(array.tensor(), array.tensor());
      member.wait_for_all();
      Communicator communicator = member.connect(
          "qsgd", {.timeout = std::chrono::milliseconds(1500), .compare_every_call = compare});
      const auto reduce = [&] { communicator.all_reduce(array.tensor(), array.tensor()); };
      reduce();
      if (communicator.rank() == 0) {
        EXPECT_PRED_FORMAT2(IsSubstring, "did not answer within 1500 ms",
                            message_of<CommunicationError>(reduce));
        EXPECT_TRUE(communicator.failed());
        EXPECT_PRED_FORMAT2(IsSubstring, "did not answer", message_of<CommunicationError>(reduce));
      }
      member.wait_for_all();
    });
  }
}

}  // namespace
}  // namespace atomo::test
