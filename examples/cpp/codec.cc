// Codes one tensor and decodes it again: codec [METHOD]
#include <atomo/atomo.h>

#include <cmath>
#include <cstdio>
#include <vector>

int main(int argc, char** argv) try {
  const atomo::Shape shape = {256, 512};
  std::vector<float> gradient(atomo::count_entries(shape));
  for (size_t i = 0; i < gradient.size(); ++i) gradient[i] = std::sin(static_cast<float>(i));
  std::vector<float> estimate(gradient.size());

  atomo::Codec codec(argc > 1 ? atomo::Method(argv[1]) : atomo::Method());
  const std::vector<std::byte> payload =
      codec.encode({gradient.data(), atomo::DType::kFloat32, shape}, /*seed=*/1);
  codec.decode(payload, {estimate.data(), atomo::DType::kFloat32, shape});

  double error = 0;
  double norm = 0;
  for (size_t i = 0; i < gradient.size(); ++i) {
    error += std::pow(estimate[i] - gradient[i], 2);
    norm += std::pow(gradient[i], 2);
  }
  std::printf("%s: %zu bytes became %zu, relative error %.3f\n", codec.method().str().c_str(),
              gradient.size() * sizeof(float), payload.size(), std::sqrt(error / norm));
} catch (const atomo::InvalidArgument& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
