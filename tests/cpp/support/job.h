#pragma once

#include <gtest/gtest.h>

#include <cmath>
#include <string>
#include <vector>

#include "core/hash.h"
#include "core/text.h"
#include "reducer/reducer.h"
#include "support/memory.h"
#include "support/ranks.h"

namespace atomo::test {

struct Layer {
  std::string method;
  Shape shape;
  DType dtype = DType::kFloat32;
};

using Layers = std::vector<Layer>;

inline Layers over(const std::string& exchange, Layers layers) {
  for (Layer& layer : layers) {
    layer.method += (layer.method.find(':') == std::string::npos ? ":" : ",");
    layer.method += "exchange=" + exchange;
  }
  return layers;
}

inline constexpr std::array kExchanges = {"auto", "allgather", "scatter", "server"};

/// Each is coded under every exchange, at up to 7 ranks. The first is scattered in two pieces.
inline Layers fixed_size_layers() {
  return {{"qsgd:bits=4", {4201}},
          {"spectral:s=2", {24, 6, 3, 3}},
          {"entry:fraction=0.1", {31, 33}},
          {"terngrad", {501}, DType::kFloat16},
          {"dense", {131}},
          {"hadamard", {1201}}};
}

inline Layers variable_size_layers() {
  return {{"qsgd:levels=3,block=0,norm=l2,coding=elias", {4201}},
          {"spectral:s=2,draw=independent", {24, 6, 3, 3}},
          {"entry:fraction=0.1,draw=independent", {31, 33}},
          {"qsgd:bits=3", {501}, DType::kBFloat16}};
}

inline Layers mixed_layers() {
  Layers layers = fixed_size_layers();
  for (const Layer& layer : variable_size_layers()) layers.push_back(layer);
  return layers;
}

/// An engine with rounds of another size, so that small tensors can fill the pipeline.
class EngineWithRounds : public Engine {
 public:
  EngineWithRounds(std::shared_ptr<Engine> engine, size_t round_bytes)
      : engine_(std::move(engine)), round_bytes_(round_bytes) {}

  std::unique_ptr<Batch> prepare(std::vector<Piece> pieces) override {
    return engine_->prepare(std::move(pieces));
  }
  std::unique_ptr<ResidualOps> prepare_residual_ops(std::vector<Piece> pieces) override {
    return engine_->prepare_residual_ops(std::move(pieces));
  }
  std::unique_ptr<TimingEvent> record_event() override { return engine_->record_event(); }
  std::shared_ptr<std::byte> allocate(size_t num_bytes) override {
    return engine_->allocate(num_bytes);
  }
  void copy(std::byte* to, const std::byte* from, size_t num_bytes, Direction direction) override {
    engine_->copy(to, from, num_bytes, direction);
  }
  size_t round_bytes() const override { return round_bytes_; }

 private:
  std::shared_ptr<Engine> engine_;
  size_t round_bytes_;
};

struct Rank {
  std::shared_ptr<Engine> engine;
  std::shared_ptr<Transport> transport;

  int index() const { return transport->rank(); }
  int count() const { return transport->size(); }
  Rank with_rounds_of(size_t num_bytes) const {
    return {std::make_shared<EngineWithRounds>(engine, num_bytes), transport};
  }

  /// Every rank's number. All ranks call it together, as they do `agrees_on`.
  std::vector<uint64_t> gather(uint64_t own) const {
    Link link(*engine, *transport);
    const std::span<const uint64_t> all = link.gather_number(own);
    return {all.begin(), all.end()};
  }
  bool agrees_on(const Bytes& bytes) const {
    const uint64_t hash = hash_bytes(bytes);
    return gather(hash) == std::vector(count(), hash);
  }
};

template <class Body>
void each_rank(int count, const Body& body) {
  on_ranks(count, [&](std::shared_ptr<Engine> engine, std::shared_ptr<Transport> transport) {
    SCOPED_TRACE(concat("rank ", transport->rank(), " of ", count));
    body(Rank{std::move(engine), std::move(transport)});
  });
}

/// One rank's reducer, and a bucket in which the layers lie end to end.
struct Job {
  Job(const Rank& own, Layers given, ReducerOptions options = {.seed = 7})
      : rank(own),
        layers(std::move(given)),
        reducer(table, own.engine, own.transport, std::move(options)),
        bucket(*own.engine, place_layers()) {
    for (size_t i = 0; i < layers.size(); ++i) write(i, gradient(i, rank.index()));
    inputs = bucket.read();
  }

  /// Any rank can compute any other's.
  Values gradient(size_t layer, int of_rank) const {
    const int64_t entries = count_entries(layers[layer].shape);
    return round_to(layers[layer].dtype, noise(entries, 1000 * layer + of_rank));
  }
  Values plain_sum(size_t layer, double weight, int first_rank = 0) const {
    Values sum(count_entries(layers[layer].shape));
    for (int r = first_rank; r < rank.count(); ++r) add_to(sum, gradient(layer, r), weight);
    return sum;
  }
  Values plain_mean(size_t layer) const { return plain_sum(layer, 1.0 / rank.count()); }

  void write(size_t layer, const Values& values) {
    bucket.write(to_bytes(values, layers[layer].dtype), slots[layer].offset);
  }
  Values values_in(const Bytes& bytes, size_t layer) const {
    const Layer& own = layers[layer];
    return from_bytes(
        std::span(bytes).subspan(slots[layer].offset, count_bytes(own.dtype, own.shape)),
        own.dtype);
  }

  /// Reduces what the bucket holds, in place.
  Bytes reduce(const Combine& combine) {
    reducer.all_reduce(slots, bucket.data(), bucket.data(), combine);
    return bucket.read();
  }
  /// The mean of the ranks' gradients.
  Bytes step() {
    bucket.write(inputs);
    return reduce(Combine::mean(rank.count()));
  }

  size_t place_layers() {
    size_t end = 0;
    for (const Layer& layer : layers) {
      end = round_up(end, size_of(layer.dtype));
      const uint32_t number =
          table.add({layer.method, layer.shape, layer.dtype, Method(layer.method)});
      slots.push_back({number, static_cast<ptrdiff_t>(end)});
      end += count_bytes(layer.dtype, layer.shape);
    }
    return end;
  }

  Rank rank;
  Layers layers;
  std::vector<Slot> slots;
  ParameterTable table;
  Reducer reducer;
  Memory bucket;
  Bytes inputs;
};

/// Its parameter is the number of ranks.
class RanksTest : public testing::TestWithParam<int> {
 protected:
  void SetUp() override {
    if (ranks() > test_rank_traits().max_ranks) GTEST_SKIP() << "there are too few ranks";
  }

  static int ranks() { return GetParam(); }
  static int trials() { return test_rank_traits().trials; }

  /// Calls `body(rank, exchange)` on every rank, for every exchange.
  template <class Body>
  static void each_exchange(const Body& body) {
    each_rank(ranks(), [&](const Rank& rank) {
      for (const std::string exchange : kExchanges) {
        SCOPED_TRACE(exchange);
        body(rank, exchange);
      }
    });
  }
};

}  // namespace atomo::test
