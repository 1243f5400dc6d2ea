// A stored payload has this envelope before its pieces.
// docs/internals/payload-format.md gives the bytes.
#pragma once

#include <span>

#include "atomo/codec.h"

namespace atomo {

size_t envelope_bytes(const PayloadInfo& info);

/// Fills the first envelope_bytes of `payload`, whose pieces already follow them.
void seal_envelope(const PayloadInfo& info, std::span<std::byte> payload);

struct OpenedPayload {
  PayloadInfo info;
  uint32_t version;
  std::span<const std::byte> pieces;
};

/// Checks the version, the size and the checksum.
OpenedPayload open_envelope(std::span<const std::byte> payload);

}  // namespace atomo
