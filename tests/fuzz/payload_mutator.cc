// Now and then, a mutation is a sound payload for a nearby method and another shape. Changing bytes
// would seldom make one, since the method's length moves all that follows it.
#include <array>
#include <random>

#include "atomo/codec.h"
#include "atomo/error.h"
#include "reseal.h"

extern "C" size_t LLVMFuzzerMutate(uint8_t* data, size_t size, size_t most);

namespace atomo::fuzz {
namespace {

Method nearby(const Method& method) {
  for (int attempt = 0; attempt < 20; ++attempt) {
    std::array<char, 200> text{};
    const size_t size = method.str().copy(text.data(), text.size());
    try {
      return Method({text.data(),
                     LLVMFuzzerMutate(reinterpret_cast<uint8_t*>(text.data()), size, text.size())});
    } catch (const InvalidArgument&) {
    }
  }
  return method;
}

std::vector<std::byte> written_afresh(const PayloadInfo& info, unsigned seed) {
  std::minstd_rand random(seed);
  Shape shape(random() % 4);
  for (int64_t& size : shape) size = 1 + random() % (2U << random() % (17 / shape.size()));
  // In every dtype, bytes below 0x40 make finite numbers.
  std::vector<uint8_t> values(count_bytes(info.dtype, shape));
  for (uint8_t& value : values) value = 0x38 + random() % 8;
  return Codec(nearby(info.method)).encode({values.data(), info.dtype, shape}, seed);
}

}  // namespace
}  // namespace atomo::fuzz

extern "C" size_t LLVMFuzzerCustomMutator(uint8_t* data, size_t size, size_t most, unsigned seed) {
  if (seed % 64 != 0) return LLVMFuzzerMutate(data, size, most);
  try {
    const auto* bytes = reinterpret_cast<const std::byte*>(data);
    const auto payload = atomo::fuzz::written_afresh(
        atomo::inspect(atomo::fuzz::resealed({bytes, bytes + size})), seed);
    size = std::min(payload.size(), most);
    std::memcpy(data, payload.data(), size);
    return size;
  } catch (const atomo::InvalidArgument&) {
    return LLVMFuzzerMutate(data, size, most);
  }
}
