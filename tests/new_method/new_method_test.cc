// A method that nothing in src or include knows of works once it is in the list.
#include "atomo/codec.h"
#include "support/job.h"
#include "support/rig.h"

namespace atomo::test {
namespace {

// Each of these hides one trait of a whole method, or answers it with the wrong type.
struct WithoutCutUnit : SignMethod {
  static int64_t cut_unit(const MethodOptions&, const Shape&) = delete;
};
struct WithoutExamples : SignMethod {
  static std::vector<Example> examples() = delete;
};
struct WithWrongEstimate : SignMethod {
  [[maybe_unused]] static constexpr bool kEstimate = true;
};
struct LayoutWithoutCoder {
  int64_t warm_floats() const { return 0; }
  bool fixed_size() const { return true; }
  size_t num_bytes() const { return 0; }
};
static_assert(CompressionMethod<SignMethod>);
static_assert(!CompressionMethod<WithoutCutUnit>);
static_assert(!CompressionMethod<WithoutExamples>);
static_assert(!CompressionMethod<WithWrongEstimate>);
static_assert(!PayloadLayout<LayoutWithoutCoder>);

Values scaled_signs(Values values) {
  double sum = 0;
  for (const double value : values) sum += std::abs(value);
  for (double& value : values) value = (value < 0 ? -sum : sum) / std::ssize(values);
  return values;
}

TEST(NewMethod, HasAGrammar) {
  EXPECT_EQ(Method("Sign: momentum=.25").str(), "sign:momentum=0.25,feedback=on");
  EXPECT_FALSE(Method("sign").codes_like(Method("sign:momentum=0.25")));
  EXPECT_PRED_FORMAT2(testing::IsSubstring, "did you mean 'sign'",
                      message_of<InvalidArgument>([] { return Method("sing"); }));
}

TEST(NewMethod, MakesARoundTripThroughAStoredPayload) {
  const Values values = noise(1001, 1);
  Bytes bytes = to_bytes(values, DType::kFloat32);
  const Tensor tensor = {bytes.data(), DType::kFloat32, {1001}};
  Codec codec(Method("sign"));
  const Bytes payload = codec.encode(tensor, 1);
  EXPECT_LT(payload.size(), bytes.size() / 16);
  codec.decode(payload, tensor);
  EXPECT_LT(relative_error(from_bytes(bytes, DType::kFloat32), scaled_signs(values)), 1e-6);
}

TEST(NewMethod, AllReducesWithErrorFeedback) {
  each_rank(3, [](const Rank& rank) {
    for (const std::string exchange : kExchanges) {
      SCOPED_TRACE(exchange);
      Job job(rank, over(exchange, {{"sign", {5001}}, {"qsgd", {301}}}));
      const Bytes first = job.step();
      EXPECT_TRUE(rank.agrees_on(first));
      if (exchange == "allgather") {
        Values expected(5001);
        for (int r = 0; r < 3; ++r) add_to(expected, scaled_signs(job.gradient(0, r)), 1.0 / 3);
        EXPECT_LT(relative_error(job.values_in(first, 0), expected), 1e-6);
      }
      // Feedback sends in later steps what the signs lost, so the steps' mean nears the truth.
      constexpr int kSteps = 40;
      Values mean = scaled(job.values_in(first, 0), 1.0 / kSteps);
      for (int i = 1; i < kSteps; ++i) add_to(mean, job.values_in(job.step(), 0), 1.0 / kSteps);
      EXPECT_GT(relative_error(job.values_in(first, 0), job.plain_mean(0)), 0.5);
      EXPECT_LT(relative_error(mean, job.plain_mean(0)), 0.25);
    }
  });
}

// The test engine is the CUDA one where the shim is built, and then the host codes these pieces.
using NewMethodOnEngine = EngineTest;

TEST_F(NewMethodOnEngine, KeepsItsWarmStartInTheEnginesMemory) {
  Memory warm(engine(), sizeof(float));
  warm.write(to_bytes({8}, DType::kFloat32));
  Rig rig(engine(), "sign:momentum=0.25", DType::kFloat32, {4}, 0,
          reinterpret_cast<float*>(warm.data()));
  rig.load({1, -7, 3, 5});
  EXPECT_EQ(rig.estimate({1}), (Values{5, -5, 5, 5}));
  EXPECT_EQ(from_bytes(warm.read(), DType::kFloat32), Values{5});
}

}  // namespace
}  // namespace atomo::test
