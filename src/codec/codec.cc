#include "atomo/codec.h"

#include "codec/cpu_engine.h"
#include "codec/stored_codec.h"

namespace atomo {

struct Codec::Impl {
  Method method;
  uint64_t max_decoded_bytes;
  CpuEngine engine;
  std::unique_ptr<CodecMemory> memory;

  CodecContext context() { return {engine, true, memory}; }
};

Codec::Codec(Method method, uint64_t max_decoded_bytes)
    : impl_(new Impl{std::move(method), max_decoded_bytes, {}, {}}) {}
Codec::Codec(Codec&&) noexcept = default;
Codec& Codec::operator=(Codec&&) noexcept = default;
Codec::~Codec() = default;

const Method& Codec::method() const { return impl_->method; }

void Codec::set_threads(int threads) { impl_->engine.set_threads(threads); }

size_t Codec::max_payload_bytes(DType dtype, const Shape& shape) const {
  return max_stored_bytes({impl_->method, dtype, shape});
}

size_t Codec::encode(const Tensor& tensor, uint64_t seed, std::span<std::byte> payload) {
  return encode_stored(impl_->context(), impl_->method, tensor, seed, payload);
}

std::vector<std::byte> Codec::encode(const Tensor& tensor, uint64_t seed) {
  const size_t capacity = max_payload_bytes(tensor.dtype, tensor.shape);
  const std::shared_ptr<std::byte> room = allocate_aligned(capacity);
  return {room.get(), room.get() + encode(tensor, seed, {room.get(), capacity})};
}

void Codec::decode(std::span<const std::byte> payload, const Destination& destination) {
  decode_stored(impl_->context(), impl_->method, impl_->max_decoded_bytes, payload, destination);
}

void Codec::decode(std::span<const std::byte> payload, const Tensor& out) {
  decode(payload, [&](const PayloadInfo& /*info*/) { return out; });
}

}  // namespace atomo
