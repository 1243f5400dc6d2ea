#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "atomo/method.h"
#include "atomo/tensor.h"

namespace atomo {

struct PayloadInfo {
  Method method;
  DType dtype = DType::kFloat32;
  Shape shape;
};

/// Reads what a stored payload holds. Throws InvalidArgument if it is not one, or is damaged.
PayloadInfo inspect(std::span<const std::byte> payload);

inline constexpr uint64_t kDefaultMaxDecodedBytes = uint64_t{1} << 36;

/// Turns one tensor into a self-describing payload and back. Use it from one thread at a time.
///
/// With error feedback, a codec follows one tensor from step to step: each payload also carries
/// what the last ones left out. A tensor of another shape or dtype starts afresh.
class Codec {
 public:
  /// A payload that claims a tensor of more than `max_decoded_bytes` is refused.
  explicit Codec(Method method = Method(), uint64_t max_decoded_bytes = kDefaultMaxDecodedBytes);
  Codec(Codec&&) noexcept;
  Codec& operator=(Codec&&) noexcept;
  ~Codec();

  const Method& method() const;
  /// Payloads and decoded values are the same at any number of threads.
  void set_threads(int threads);

  /// The room that `encode` needs. Only `coding=elias`, `draw=independent` and `rows` without `s`
  /// use less.
  size_t max_payload_bytes(DType dtype, const Shape& shape) const;
  /// Returns the bytes written. `payload` is aligned to 16 bytes.
  size_t encode(const Tensor& tensor, uint64_t seed, std::span<std::byte> payload);
  std::vector<std::byte> encode(const Tensor& tensor, uint64_t seed);

  /// Asks for the tensor to fill once the payload is known to be sound.
  using Destination = std::function<Tensor(const PayloadInfo&)>;
  void decode(std::span<const std::byte> payload, const Destination& destination);
  /// `out` has the payload's dtype and shape. It is untouched if the payload is refused.
  void decode(std::span<const std::byte> payload, const Tensor& out);

 private:
  struct Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace atomo
