#include "codec/envelope.h"

#include <array>
#include <cstring>

#include "core/hash.h"
#include "core/layout/header.h"
#include "core/text.h"

namespace atomo {
namespace {

constexpr std::array<char, 4> kMagic = {'A', 'T', 'M', 'O'};
constexpr uint32_t kFormatVersion = 2;

// The shape follows as int64 sizes, then the method string, then zeros up to kPayloadAlignment.
struct Preamble {
  std::array<char, 4> magic;
  uint32_t version;
  uint64_t checksum;  // The checksum covers every byte after it.
  uint64_t total_bytes;
  uint8_t dtype;
  uint8_t dimensions;
  uint16_t method_bytes;
  uint32_t reserved;
};
static_assert(sizeof(Preamble) == 32);

uint64_t checksum_of(std::span<const std::byte> payload) {
  return hash_bytes(payload.subspan(offsetof(Preamble, total_bytes)));
}

size_t bytes_for(size_t dimensions, size_t method_bytes) {
  return aligned_size(sizeof(Preamble) + dimensions * sizeof(int64_t) + method_bytes);
}

}  // namespace

size_t envelope_bytes(const PayloadInfo& info) {
  return bytes_for(info.shape.size(), info.method.str().size());
}

void seal_envelope(const PayloadInfo& info, std::span<std::byte> payload) {
  const std::string& method = info.method.str();
  const Preamble preamble = {kMagic,
                             kFormatVersion,
                             0,
                             payload.size(),
                             static_cast<uint8_t>(info.dtype),
                             static_cast<uint8_t>(info.shape.size()),
                             static_cast<uint16_t>(method.size()),
                             0};
  std::memset(payload.data(), 0, envelope_bytes(info));
  std::byte* out = payload.data();
  for (const auto part : {std::as_bytes(std::span(&preamble, 1)),
                          std::as_bytes(std::span(info.shape)), std::as_bytes(std::span(method))}) {
    out = std::copy(part.begin(), part.end(), out);
  }
  const uint64_t checksum = checksum_of(payload);
  std::memcpy(payload.data() + offsetof(Preamble, checksum), &checksum, sizeof(checksum));
}

OpenedPayload open_envelope(std::span<const std::byte> payload) {
  Preamble preamble{};
  if (payload.size() < sizeof(preamble)) {
    refuse("bad payload: it has ", payload.size(), " bytes; a valid one has at least ",
           sizeof(preamble));
  }
  std::memcpy(&preamble, payload.data(), sizeof(preamble));
  if (preamble.magic != kMagic) {
    refuse("bad payload: it starts with ", quote({preamble.magic.data(), preamble.magic.size()}),
           "; a valid one comes from Codec.encode, and starts with 'ATMO'");
  }
  if (preamble.version < 1 || preamble.version > kFormatVersion) {
    refuse("bad payload: it has format version ", preamble.version,
           "; this release reads versions 1 to ", kFormatVersion,
           ", so upgrade Atomo if a later one wrote it");
  }
  if (preamble.total_bytes != payload.size()) {
    refuse("bad payload: it has ", payload.size(), " bytes, but was written with ",
           preamble.total_bytes);
  }
  if (const uint64_t checksum = checksum_of(payload); checksum != preamble.checksum) {
    refuse("bad payload: it is damaged, since its checksum is ", checksum, " and should be ",
           preamble.checksum);
  }
  if (preamble.reserved != 0) {
    refuse("bad payload: its reserved field is ", preamble.reserved, ", where only 0 is valid");
  }
  const size_t size = bytes_for(preamble.dimensions, preamble.method_bytes);
  if (size > payload.size()) {
    refuse("bad payload: its header claims ", size, " bytes of the ", payload.size(), " there are");
  }

  Shape shape(preamble.dimensions);
  const std::span<std::byte> sizes = std::as_writable_bytes(std::span(shape));
  std::copy_n(payload.data() + sizeof(preamble), sizes.size(), sizes.begin());
  const auto* method =
      reinterpret_cast<const char*>(payload.data()) + sizeof(preamble) + sizes.size();
  const auto dtype = static_cast<DType>(preamble.dtype);
  try {
    count_bytes(dtype, shape);
    return {{Method({method, preamble.method_bytes}), dtype, shape},
            preamble.version,
            payload.subspan(size)};
  } catch (const InvalidArgument& error) {
    refuse("bad payload: ", error.what());
  }
}

PayloadInfo inspect(std::span<const std::byte> payload) { return open_envelope(payload).info; }

}  // namespace atomo
