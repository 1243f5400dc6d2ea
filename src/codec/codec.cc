#include "atomo/codec.h"

#include <cstring>
#include <numeric>

#include "codec/coder.h"
#include "codec/cpu_engine.h"
#include "codec/envelope.h"

namespace atomo {
namespace {

std::vector<Piece> pieces_of(const PayloadInfo& info) {
  return cut_layer(info.method.options(), info.dtype, info.shape, 1);
}

bool is_aligned(const void* pointer, size_t alignment) {
  return reinterpret_cast<uintptr_t>(pointer) % alignment == 0;
}

void check_tensor(const Tensor& tensor) {
  if (count_entries(tensor.shape) == 0) return;
  if (tensor.data == nullptr || !is_aligned(tensor.data, size_of(tensor.dtype))) {
    refuse("a tensor's data is at ", tensor.data, "; it must be a non-null address aligned to ",
           size_of(tensor.dtype), " bytes");
  }
}

void validate_pieces(const std::vector<Piece>& pieces, std::span<const std::byte> bytes) {
  for (const Piece& piece : pieces) bytes = bytes.subspan(make_coder(piece)->validate(bytes));
  if (!bytes.empty()) refuse("bad payload: ", bytes.size(), " bytes follow its last piece");
}

}  // namespace

struct Codec::Impl {
  Method method;
  uint64_t max_decoded_bytes;
  CpuEngine engine;
};

Codec::Codec(Method method, uint64_t max_decoded_bytes)
    : impl_(new Impl{std::move(method), max_decoded_bytes, {}}) {}
Codec::Codec(Codec&&) noexcept = default;
Codec& Codec::operator=(Codec&&) noexcept = default;
Codec::~Codec() = default;

const Method& Codec::method() const { return impl_->method; }

void Codec::set_threads(int threads) { impl_->engine.set_threads(threads); }

size_t Codec::max_payload_bytes(DType dtype, const Shape& shape) const {
  const PayloadInfo info = {impl_->method, dtype, shape};
  size_t total = envelope_bytes(info);
  for (const Piece& piece : pieces_of(info)) total += make_coder(piece)->capacity();
  return total;
}

size_t Codec::encode(const Tensor& tensor, uint64_t seed, std::span<std::byte> payload) {
  check_tensor(tensor);
  const PayloadInfo info = {impl_->method, tensor.dtype, tensor.shape};
  const std::unique_ptr<Batch> batch = impl_->engine.prepare(pieces_of(info));
  const size_t start = envelope_bytes(info);
  if (payload.size() < start + batch->capacity() ||
      !is_aligned(payload.data(), kPayloadAlignment)) {
    refuse("the payload buffer has ", payload.size(), " bytes at ", payload.data(), "; it needs ",
           start + batch->capacity(), ", aligned to ", kPayloadAlignment);
  }
  const std::span<const size_t> sizes =
      batch->encode(static_cast<const std::byte*>(tensor.data), {seed}, payload.data() + start);
  const size_t size = std::accumulate(sizes.begin(), sizes.end(), start);
  seal_envelope(info, payload.first(size));
  return size;
}

std::vector<std::byte> Codec::encode(const Tensor& tensor, uint64_t seed) {
  const size_t capacity = max_payload_bytes(tensor.dtype, tensor.shape);
  const std::shared_ptr<std::byte> room = allocate_aligned(capacity);
  return {room.get(), room.get() + encode(tensor, seed, {room.get(), capacity})};
}

void Codec::decode(std::span<const std::byte> payload, const Destination& destination) {
  OpenedPayload opened = open_envelope(payload);
  const PayloadInfo& info = opened.info;
  if (!info.method.codes_like(impl_->method)) {
    refuse("bad payload: ", quote(info.method.str()), " wrote it, and this codec reads ",
           quote(impl_->method.str()));
  }
  if (count_bytes(info.dtype, info.shape) > impl_->max_decoded_bytes) {
    refuse("bad payload: it claims ", name_of(info.dtype), " ", spell(info.shape),
           ", and max_decoded_bytes allows ", impl_->max_decoded_bytes, " bytes");
  }
  std::shared_ptr<std::byte> aligned;
  if (!is_aligned(opened.pieces.data(), kPayloadAlignment)) {
    aligned = allocate_aligned(opened.pieces.size());
    std::copy(opened.pieces.begin(), opened.pieces.end(), aligned.get());
    opened.pieces = {aligned.get(), opened.pieces.size()};
  }
  std::vector<Piece> pieces = pieces_of(info);
  validate_pieces(pieces, opened.pieces);

  const Tensor out = destination(info);
  if (out.dtype != info.dtype || out.shape != info.shape) {
    refuse("the output is ", name_of(out.dtype), " ", spell(out.shape), "; the payload needs ",
           name_of(info.dtype), " ", spell(info.shape));
  }
  check_tensor(out);
  impl_->engine.prepare(std::move(pieces))
      ->decode({opened.pieces.data()}, Combine::mean(1), static_cast<std::byte*>(out.data));
}

void Codec::decode(std::span<const std::byte> payload, const Tensor& out) {
  decode(payload, [&](const PayloadInfo& /*info*/) { return out; });
}

}  // namespace atomo
