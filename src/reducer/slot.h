#pragma once

#include <cstddef>
#include <cstdint>

namespace atomo {

/// Says where a parameter's gradient lies in a bucket.
struct Slot {
  uint32_t parameter;
  ptrdiff_t offset;  ///< This counts bytes.

  bool operator==(const Slot&) const = default;
};

}  // namespace atomo
