// What a rank pays for `scatter` as the group grows, beside `allgather`: bytes, memory and
// variance. Ranks are threads, so nothing is timed.
//
//   atomo_scatter_ranks [METHOD [MOST_RANKS]]
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <future>
#include <random>

#include "codec/cpu_engine.h"
#include "core/hash.h"
#include "core/text.h"
#include "reducer/reducer.h"
#include "transport/local.h"

namespace atomo {
namespace {

constexpr int64_t kSide = 2048;
constexpr size_t kEntries = kSide * kSide;

// Counts the buffers that the collectives ask for.
class MeteredEngine final : public Engine {
 public:
  std::unique_ptr<Batch> prepare(std::vector<Piece> pieces) override {
    return inner_.prepare(std::move(pieces));
  }
  std::unique_ptr<ResidualOps> prepare_residual_ops(std::vector<Piece> pieces) override {
    return inner_.prepare_residual_ops(std::move(pieces));
  }
  std::unique_ptr<TimingEvent> record_event() override { return inner_.record_event(); }
  std::shared_ptr<std::byte> allocate(size_t num_bytes) override {
    std::shared_ptr<std::byte> memory = inner_.allocate(num_bytes);
    peak_ = std::max(peak_, held_ += num_bytes);
    return {memory.get(), [this, memory, num_bytes](std::byte*) { held_ -= num_bytes; }};
  }
  void copy(std::byte* to, const std::byte* from, size_t num_bytes, Direction direction) override {
    inner_.copy(to, from, num_bytes, direction);
  }
  size_t round_bytes() const override { return inner_.round_bytes(); }
  size_t peak() const { return peak_; }

 private:
  CpuEngine inner_;
  size_t held_ = 0;
  size_t peak_ = 0;
};

// Each rank's gradient is one signal plus noise of its own, both of variance 1.
class Gradients {
 public:
  explicit Gradients(int most_ranks) : normals_(2 * kEntries + kNoiseShift * most_ranks) {
    std::mt19937 random(0);
    std::normal_distribution<float> normal;
    for (float& value : normals_) value = normal(random);
  }
  float at(int rank, size_t entry) const {
    return normals_[entry] + normals_[kEntries + kNoiseShift * rank + entry];
  }

 private:
  static constexpr size_t kNoiseShift = 4099;
  std::vector<float> normals_;
};

struct Cost {
  uint64_t wire_bytes = 0;
  size_t memory = 0;
  uint64_t hash = 0;
  double variance = 0;  // Over the squared norm of the mean.
};

Cost run_rank(std::shared_ptr<Transport> transport, const Method& method,
              const Gradients& gradients, const std::vector<double>& mean) {
  ParameterTable table;
  const Slot slot = {table.add({"layer", {kSide, kSide}, DType::kFloat32, method}), 0};
  const auto engine = std::make_shared<MeteredEngine>();
  Reducer reducer(table, engine, std::move(transport), {});
  std::vector<float> values(kEntries);
  for (size_t i = 0; i < kEntries; ++i) values[i] = gradients.at(reducer.rank(), i);
  const std::span<std::byte> bytes = std::as_writable_bytes(std::span(values));
  reducer.all_reduce({&slot, 1}, bytes.data(), bytes.data(), Combine::mean(reducer.size()));

  double error = 0;
  double norm = 0;
  for (size_t i = 0; i < kEntries; ++i) {
    error += (values[i] - mean[i]) * (values[i] - mean[i]);
    norm += mean[i] * mean[i];
  }
  return {table.stats().wire_bytes, engine->peak(), hash_bytes(bytes), error / norm};
}

// The most over the ranks.
Cost run_group(int ranks, const Method& method, const Gradients& gradients,
               const std::vector<double>& mean) {
  std::vector<std::future<Cost>> running;
  for (std::unique_ptr<Transport>& transport : make_local_transports(ranks)) {
    running.push_back(std::async(std::launch::async, run_rank, std::move(transport),
                                 std::cref(method), std::cref(gradients), std::cref(mean)));
  }
  Cost most = running.front().get();
  for (int rank = 1; rank < ranks; ++rank) {
    const Cost cost = running[rank].get();
    if (cost.hash != most.hash) throw std::runtime_error(concat("rank ", rank, " has other bits"));
    most.wire_bytes = std::max(most.wire_bytes, cost.wire_bytes);
    most.memory = std::max(most.memory, cost.memory);
  }
  return most;
}

void run(const Method& method, int most_ranks) {
  if (most_ranks < 2 || most_ranks > 1024)
    refuse("MOST_RANKS is ", most_ranks, "; valid: 2 to 1024");
  const auto over = [&](const char* exchange) {
    const bool has_options = method.str().find(':') != std::string::npos;
    return Method(concat(method.str(), has_options ? "," : ":", "exchange=", exchange));
  };
  const std::array methods = {over("scatter"), over("allgather")};
  const Gradients gradients(most_ranks);
  constexpr double kMebibyte = 1 << 20;
  std::printf("%s, one float32 tensor of %.0f MiB; scatter, then allgather\n", method.str().c_str(),
              kEntries * sizeof(float) / kMebibyte);
  std::printf("%5s  %17s  %17s  %17s\n", "ranks", "received (MiB)", "buffers (MiB)", "variance");
  for (int ranks = 2; ranks <= most_ranks; ranks *= 2) {
    std::vector<double> mean(kEntries);
    for (int rank = 0; rank < ranks; ++rank) {
      for (size_t i = 0; i < kEntries; ++i) mean[i] += gradients.at(rank, i) / ranks;
    }
    const Cost scatter = run_group(ranks, methods[0], gradients, mean);
    const Cost gather = run_group(ranks, methods[1], gradients, mean);
    std::printf("%5d  %8.2f %8.2f  %8.2f %8.2f  %8.4f %8.4f\n", ranks,
                scatter.wire_bytes / kMebibyte, gather.wire_bytes / kMebibyte,
                scatter.memory / kMebibyte, gather.memory / kMebibyte, scatter.variance,
                gather.variance);
  }
}

}  // namespace
}  // namespace atomo

int main(int argc, char** argv) try {
  atomo::run(argc > 1 ? atomo::Method(argv[1]) : atomo::Method(),
             argc > 2 ? std::stoi(argv[2]) : 64);
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
