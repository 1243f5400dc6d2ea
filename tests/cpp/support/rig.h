#pragma once

#include <gtest/gtest.h>

#include <algorithm>
#include <cstring>
#include <numeric>

#include "core/text.h"
#include "support/engine.h"
#include "support/memory.h"

namespace atomo::test {

/// One layer's batch, with guarded memory for its input, payload and output.
class Rig {
 public:
  /// The tensors start `shift` entries off their alignment. `warm` is in the engine's memory.
  Rig(Engine& engine, std::string_view method, DType dtype, const Shape& shape, size_t shift = 0,
      float* warm = nullptr)
      : engine_(engine),
        dtype_(dtype),
        batch_(engine.prepare(with(warm, cut_layer(Method(method).options(), dtype, shape, 1)))),
        input_(engine, count_bytes(dtype, shape), shift * size_of(dtype)),
        payload_(engine, batch_->capacity()),
        output_(engine, input_.size(), shift * size_of(dtype)) {}

  void load(const Values& values) { input_.write(to_bytes(values, dtype_)); }
  Memory& input() { return input_; }
  Memory& payload() { return payload_; }

  Bytes encode(const RngContext& rng_context) {
    const std::span<const size_t> sizes =
        batch_->encode(input_.data(), rng_context, payload_.data());
    const size_t size = std::accumulate(sizes.begin(), sizes.end(), size_t{0});
    Bytes bytes = payload_.read();
    EXPECT_LE(size, bytes.size());
    EXPECT_EQ(size % kPayloadAlignment, 0U);
    bytes.resize(size);
    return bytes;
  }

  Values decode(const std::vector<Bytes>& payloads, const Combine& combine) {
    size_t stride = 0;
    for (const Bytes& payload : payloads) stride = std::max(stride, payload.size());
    Memory gathered(engine_, stride * payloads.size());
    for (size_t i = 0; i < payloads.size(); ++i) gathered.write(payloads[i], i * stride);
    output_.fill(0xff);
    batch_->decode({gathered.data(), static_cast<int>(payloads.size()), stride}, combine,
                   output_.data());
    return from_bytes(output_.read(), dtype_);
  }
  Values decode(const Bytes& payload) { return decode({payload}, Combine::mean(1)); }

  Values estimate(const RngContext& rng_context) { return decode(encode(rng_context)); }

 private:
  static std::vector<Piece> with(float* warm, std::vector<Piece> pieces) {
    for (Piece& piece : pieces) piece.feedback.warm = warm;
    return pieces;
  }

  Engine& engine_;
  DType dtype_;
  std::unique_ptr<Batch> batch_;
  Memory input_;
  Memory payload_;
  Memory output_;
};

inline PieceHeader header_of(const Bytes& payload) {
  PieceHeader header;
  std::memcpy(&header, payload.data(), sizeof(header));
  return header;
}

class EngineTest : public testing::Test {
 protected:
  void SetUp() override {
    engine_ = make_test_engine();
    if (!engine_) GTEST_SKIP() << "there is no device";
  }

  Engine& engine() const { return *engine_; }
  static int trials() { return test_engine_traits().trials; }
  static std::span<const DType> dtypes() {
    return std::span(kDTypes).first(test_engine_traits().float64 ? 4 : 3);
  }

 private:
  std::shared_ptr<Engine> engine_;
};

}  // namespace atomo::test
