#pragma once

#include <cstddef>
#include <cstdint>

namespace atomo {

/// Where a parameter's gradient lies in a bucket.
struct Slot {
  uint32_t parameter;
  ptrdiff_t offset;  ///< In bytes.

  bool operator==(const Slot&) const = default;
};

}  // namespace atomo
