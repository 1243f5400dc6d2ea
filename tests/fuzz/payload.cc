// Any bytes are refused before a tensor is asked for, or fill all of that tensor and nothing else.
#include <optional>

#include "atomo/codec.h"
#include "atomo/error.h"
#include "reseal.h"
#include "target.h"

namespace atomo::fuzz {
namespace {

using Bytes = std::vector<std::byte>;

// Enough for rows that are longer than a decoder's tile. A larger claim is only validated.
constexpr uint64_t kMostDecodedBytes = 5 << 18;
struct TooLarge : std::exception {};

std::optional<Bytes> decode(Codec& codec, std::span<const std::byte> payload, std::byte fill) {
  std::optional<Bytes> out;
  try {
    codec.decode(payload, [&](const PayloadInfo& info) {
      const uint64_t num_bytes = count_bytes(info.dtype, info.shape);
      require(num_bytes <= kDefaultMaxDecodedBytes, "max_decoded_bytes holds");
      if (num_bytes > kMostDecodedBytes) throw TooLarge();
      return Tensor{out.emplace(num_bytes, fill).data(), info.dtype, info.shape};
    });
  } catch (const InvalidArgument&) {
    require(!out, "a refusal comes before the tensor is asked for");
  } catch (const TooLarge&) {
  }
  return out;
}

bool decodes(Codec& codec, const Bytes& payload) {
  const std::optional<Bytes> first = decode(codec, payload, std::byte{0});
  if (!first) return false;
  Bytes shifted(payload.size() + 1);
  std::memcpy(&shifted[1], payload.data(), payload.size());
  require(decode(codec, std::span(shifted).subspan(1), std::byte{0xa5}) == first,
          "the tensor depends on the payload alone");
  return true;
}

void check(Bytes payload) {
  payload = resealed(std::move(payload));
  PayloadInfo info;
  size_t usual_size = 0;
  try {
    info = inspect(payload);
    usual_size = Codec(info.method).max_payload_bytes(info.dtype, info.shape);
  } catch (const InvalidArgument&) {
    return;
  }
  Codec codec(info.method);
  if (decodes(codec, payload) || usual_size > kMostDecodedBytes) return;
  // A change of shape or method calls for another size, which mutation alone would seldom hit.
  Bytes fitted(usual_size);
  std::memcpy(fitted.data(), payload.data(), std::min(usual_size, payload.size()));
  decodes(codec, resealed(std::move(fitted)));
}

}  // namespace
}  // namespace atomo::fuzz

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const auto* bytes = reinterpret_cast<const std::byte*>(data);
  atomo::fuzz::check({bytes, bytes + size});
  return 0;
}
