// A decoder that takes a rank's own payload off its residual, beside the two passes that a measured
// step makes.
#include <array>
#include <cmath>

#include "codec/encoder.h"
#include "codec/residual.h"
#include "support/rig.h"

namespace atomo::test {
namespace {

// One layer's encoder, with its residual.
class FeedbackRig {
 public:
  FeedbackRig(Engine& engine, std::string_view method, DType dtype, const Shape& shape)
      : pieces_(cut_layer(Method(method).options(), dtype, shape, 1)),
        residual_(engine, pieces_),
        step_(engine),
        encoder_(step_, attached(), true),
        gradient_(engine, count_bytes(dtype, shape)),
        payload_(engine, encoder_.batch().capacity()) {}

  /// Returns the payload, and then the residual and the warm start that the step leaves.
  std::array<Bytes, 3> step(const Values& gradient, bool measure) {
    gradient_.write(to_bytes(gradient, pieces_.front().dtype));
    encoder_.encode(gradient_.data(), {1, 0, steps_++}, payload_.data(), measure);
    step_.end_step();
    const SavedResidual saved = residual_.save();
    const auto warm = std::as_bytes(std::span(saved.warm));
    return {payload_.read(), saved.values, {warm.begin(), warm.end()}};
  }
  size_t scratch_bytes() { return step_.scratch().size(); }

 private:
  const std::vector<Piece>& attached() {
    residual_.attach(pieces_);
    return pieces_;
  }

  std::vector<Piece> pieces_;
  Residual residual_;
  FeedbackStep step_;
  Encoder encoder_;
  Memory gradient_;
  Memory payload_;
  uint64_t steps_ = 0;
};

class CodecFeedback : public EngineTest {
 protected:
  void expect_the_same_steps(std::string_view method, DType dtype, const Shape& shape) {
    SCOPED_TRACE(concat(method, " on ", name_of(dtype), " ", spell(shape)));
    FeedbackRig fused(engine(), method, dtype, shape);
    FeedbackRig measured(engine(), method, dtype, shape);
    const auto residual_after = [&](const Values& gradient) {
      const std::array<Bytes, 3> result = fused.step(gradient, false);
      EXPECT_TRUE(result == measured.step(gradient, true));
      return result[1];
    };
    const int64_t entries = count_entries(shape);
    residual_after(scaled(noise(entries, 1), 64 * limits_of(dtype).least));
    const Bytes kept = residual_after(noise(entries, 2));
    EXPECT_GT(max_magnitude(from_bytes(kept, DType::kFloat32)), 0.1);
    EXPECT_TRUE(residual_after(Values(entries)) == kept) << "the residual of an unused layer waits";
    Values spoiled = noise(entries, 3);
    spoiled.back() = HUGE_VAL;
    EXPECT_TRUE(residual_after(spoiled) == kept) << "a step that overflows is undone";
    EXPECT_FALSE(residual_after(scaled(noise(entries, 4), limits_of(dtype).largest / 64)) == kept);
    EXPECT_EQ(fused.scratch_bytes(), 0U);
  }
};

TEST_F(CodecFeedback, LowRankLeavesTheSameResidualWithoutScratchMemory) {
  expect_the_same_steps("lowrank", DType::kFloat32, {70, 132});
  expect_the_same_steps("lowrank:rank=2", DType::kBFloat16, {33, 47});
  expect_the_same_steps("lowrank:rank=2,bits=32", DType::kFloat16, {300, 6});
  expect_the_same_steps("lowrank:rank=2", DType::kFloat32, {21, 9});
}

TEST_F(CodecFeedback, TightLeavesTheSameResidualWithoutScratchMemory) {
  expect_the_same_steps("tight", DType::kFloat32, {140, 52});
  expect_the_same_steps("tight", DType::kBFloat16, {45, 131});
}

// The payload is finite, so only the one entry's difference shows the overflow.
TEST_F(CodecFeedback, SubtractingReportsALoneOverflow) {
  for (const char* method : {"lowrank", "tight"}) {
    const auto batch =
        engine().prepare(cut_layer(Method(method).options(), DType::kFloat32, {41, 53}, 1));
    ASSERT_TRUE(batch->can_subtract());
    Values values(41 * 53, 0x1p126);
    Memory entries(engine(), values.size() * sizeof(float));
    const Memory payload(engine(), batch->capacity());
    Memory overflow(engine(), sizeof(uint64_t));
    overflow.fill(0);
    entries.write(to_bytes(values, DType::kFloat32));
    batch->encode(entries.data(), {1}, payload.data());
    for (const bool overflows : {false, true}) {
      values.back() = overflows ? -limits_of(DType::kFloat32).largest : 0;
      entries.write(to_bytes(values, DType::kFloat32));
      batch->subtract(payload.data(), entries.data(), reinterpret_cast<uint64_t*>(overflow.data()));
      EXPECT_EQ(overflow.read().front() != std::byte{0}, overflows) << method;
    }
  }
}

}  // namespace
}  // namespace atomo::test
