// qsgd's kernels for whole blocks, and the recoding of a sum, beside the CPU's coder.
#include <cmath>

#include "codec/cpu_engine.h"
#include "support/rig.h"

namespace atomo::test {
namespace {

constexpr int64_t kBlock = 128;

// Layers that lie end to end in one batch, `shift` entries off their alignment.
class Bucket {
 public:
  Bucket(Engine& engine, const std::vector<Piece>& pieces, size_t shift)
      : engine_(engine),
        dtype_(pieces.front().dtype),
        batch_(engine.prepare(pieces)),
        entries_(engine, pieces.back().offset + pieces.back().dense_bytes(),
                 shift * size_of(dtype_)),
        payload_(engine, batch_->capacity()) {}

  Bytes encode(const Values& values, uint32_t rank) {
    entries_.write(to_bytes(values, dtype_));
    payload_.fill(0xab);
    batch_->encode(entries_.data(), {kSeed, rank, 5}, payload_.data());
    return payload_.read();
  }
  Bytes decode(const std::vector<Bytes>& payloads, const Combine& combine) {
    entries_.fill(0xab);
    const Memory gathered = gather(payloads);
    batch_->decode(in(gathered), combine, entries_.data());
    return entries_.read();
  }
  Bytes recode(const std::vector<Bytes>& payloads, const Combine& combine) {
    entries_.fill(0xab);
    payload_.fill(0xab);
    const Memory gathered = gather(payloads);
    batch_->recode(in(gathered), combine, entries_.data(), {kSeed, kSumRank, 5}, payload_.data());
    return payload_.read();
  }

  bool fuses_recoding() const { return batch_->fuses_recoding(); }
  int64_t count_untouched_bytes() const {
    const Bytes bytes = entries_.read();
    return std::ranges::find_if(bytes, [](std::byte own) { return own != std::byte{0xab}; }) -
           bytes.begin();
  }

 private:
  static constexpr uint64_t kSeed = uint64_t{3} << 40 | 1;

  Memory gather(const std::vector<Bytes>& payloads) const {
    Memory gathered(engine_, payloads.size() * payload_.size());
    for (size_t i = 0; i < payloads.size(); ++i) gathered.write(payloads[i], i * payload_.size());
    return gathered;
  }
  Payloads in(const Memory& gathered) const {
    return {gathered.data(), static_cast<int>(gathered.size() / payload_.size()), payload_.size()};
  }

  Engine& engine_;
  DType dtype_;
  std::unique_ptr<Batch> batch_;
  Memory entries_;
  Memory payload_;
};

using Layers = std::vector<std::pair<std::string, int64_t>>;

std::vector<Piece> pieces_of(const Layers& layers, DType dtype) {
  std::vector<Piece> pieces;
  ptrdiff_t end = 0;
  for (const auto& [method, entries] : layers) {
    Piece piece = cut_layer(Method(method).options(), dtype, {entries}, 1).front();
    piece.offset = end;
    piece.parameter = static_cast<uint32_t>(pieces.size());
    end += static_cast<ptrdiff_t>(piece.dense_bytes());
    pieces.push_back(piece);
  }
  return pieces;
}

class WholeBlocks : public EngineTest {
 protected:
  template <class Body>
  static void for_each_kernel(const Body& body) {
    for (const DType dtype : {DType::kFloat32, DType::kFloat16, DType::kBFloat16}) {
      for (const int bits : {2, 4, 8}) {
        SCOPED_TRACE(concat(bits, " bits of ", name_of(dtype)));
        body(concat("qsgd:bits=", bits), dtype);
      }
    }
  }

  /// Each rank has a gradient. `alter` may change the payloads before they are summed.
  void expect_the_cpus_bytes(const std::vector<Piece>& pieces, size_t shift,
                             const std::vector<Values>& gradients,
                             void (*alter)(std::vector<Bytes>&) = nullptr) {
    Bucket cpu(cpu_, pieces, shift);
    Bucket gpu(engine(), pieces, shift);
    ASSERT_TRUE(gpu.fuses_recoding());
    std::vector<Bytes> payloads;
    for (uint32_t rank = 0; rank < gradients.size(); ++rank) {
      payloads.push_back(cpu.encode(gradients[rank], rank));
      EXPECT_TRUE(gpu.encode(gradients[rank], rank) == payloads.back());
    }
    if (alter != nullptr) alter(payloads);
    const auto ranks = static_cast<int>(payloads.size());
    for (const Combine combine : {Combine::mean(ranks), Combine::sum(), Combine{1, true}}) {
      EXPECT_TRUE(gpu.decode(payloads, combine) == cpu.decode(payloads, combine));
      EXPECT_TRUE(gpu.recode(payloads, combine) == cpu.recode(payloads, combine));
    }
  }

 private:
  CpuEngine cpu_;
};

TEST_F(WholeBlocks, GiveTheCpusBytesAtEveryLengthAndAlignment) {
  for_each_kernel([&](const std::string& method, DType dtype) {
    // The fourth layer ends within a block, and leaves those after it off their alignment.
    Layers layers = {{method, 43 * kBlock}, {"dense", 8},         {"qsgd:bits=3", 2 * kBlock},
                     {method, 8192 + 333},  {"qsgd", 2 * kBlock}, {method, kBlock + 1}};
    for (int blocks = 1; blocks <= 9; ++blocks) layers.emplace_back(method, blocks * kBlock);
    int64_t entries = 0;
    for (const auto& layer : layers) entries += layer.second;
    const std::vector<Piece> pieces = pieces_of(layers, dtype);
    expect_the_cpus_bytes(pieces, 0, {noise(entries, 1)});
    expect_the_cpus_bytes(pieces, 2, {noise(entries, 2), noise(entries, 3), noise(entries, 4)});
  });
}

// Each kind of block meets each in the other rank, and lies beside others in its warp.
TEST_F(WholeBlocks, GiveTheCpusBytesAtTheLimits) {
  for_each_kernel([&](const std::string& method, DType dtype) {
    const Limits limits = limits_of(dtype);
    const Values plain = noise(kBlock, 1);
    std::vector<Values> kinds = {plain,
                                 plain,
                                 plain,
                                 Values(kBlock, -0.0),
                                 scaled(plain, 9 * limits.least),
                                 scaled(plain, std::max(0x1p-66, 64 * limits.least)),
                                 scaled(plain, limits.largest / max_magnitude(plain))};
    kinds[1][5] = -HUGE_VAL;
    kinds[2][126] = NAN;
    std::vector<Values> gradients(2);
    for (const Values& first : kinds) {
      for (const Values& second : kinds) {
        gradients[0].insert(gradients[0].end(), first.begin(), first.end());
        gradients[1].insert(gradients[1].end(), second.begin(), second.end());
      }
    }
    expect_the_cpus_bytes(pieces_of({{method, std::ssize(gradients[0])}}, dtype), 0, gradients);
  });
}

// Atomo's encoders leave these headers zero, but the format lets another writer set them.
TEST_F(WholeBlocks, ObeyThePayloadsHeaders) {
  const std::vector<Piece> pieces = pieces_of({{"qsgd", 5 * kBlock}}, DType::kFloat32);
  const std::vector<Values> gradients = {noise(5 * kBlock, 1), noise(5 * kBlock, 2)};
  expect_the_cpus_bytes(pieces, 0, gradients, [](std::vector<Bytes>& payloads) {
    payloads[1][offsetof(PieceHeader, exponent)] = std::byte{3};
  });
  expect_the_cpus_bytes(pieces, 0, gradients, [](std::vector<Bytes>& payloads) {
    payloads[1][offsetof(PieceHeader, non_finite)] = std::byte{1};
  });
}

TEST_F(WholeBlocks, RecodingWritesNoSumButThatOfALastTileWithAPartOfABlock) {
  for_each_kernel([&](const std::string& method, DType dtype) {
    const auto entries_kept_in_registers = [&](int64_t entries) {
      Bucket gpu(engine(), pieces_of({{method, entries}}, dtype), 0);
      gpu.recode({gpu.encode(Values(entries, 1), 0)}, Combine::mean(1));
      return gpu.count_untouched_bytes() / static_cast<int64_t>(size_of(dtype));
    };
    EXPECT_EQ(entries_kept_in_registers(4096 + kBlock), 4096 + kBlock);
    EXPECT_EQ(entries_kept_in_registers(4096 + kBlock + 1), 4096);
  });
}

}  // namespace
}  // namespace atomo::test
