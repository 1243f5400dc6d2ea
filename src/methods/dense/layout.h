#pragma once

#include "core/layout/header.h"

namespace atomo {

/// The payload is the entries themselves, in their own dtype, with no header.
struct DenseLayout {
  size_t data_bytes;

  ATOMO_HD constexpr int64_t warm_floats() const { return 0; }
  ATOMO_HD constexpr bool fixed_size() const { return true; }
  ATOMO_HD constexpr size_t num_bytes() const { return aligned_size(data_bytes); }
};

}  // namespace atomo
