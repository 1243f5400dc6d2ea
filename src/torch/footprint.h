#pragma once

#include <ATen/core/Tensor.h>

#include <algorithm>
#include <vector>

namespace atomo::adapter {

/// Lists the memory that a job may touch.
class Footprint {
 public:
  explicit Footprint(const std::vector<at::Tensor>& tensors) {
    for (const at::Tensor& given : tensors) {
      const at::Tensor tensor = given.is_sparse() ? given._values() : given;
      if (tensor.numel() == 0) continue;
      int64_t last = 0;
      for (int64_t i = 0; i < tensor.dim(); ++i) last += (tensor.size(i) - 1) * tensor.stride(i);
      const auto begin = reinterpret_cast<uintptr_t>(tensor.storage().data()) +
                         tensor.storage_offset() * tensor.element_size();
      extents_.push_back({begin, begin + (last + 1) * tensor.element_size()});
    }
  }

  bool overlaps(const Footprint& other) const {
    return std::ranges::any_of(extents_, [&](const Extent& own) {
      return std::ranges::any_of(other.extents_, [&](const Extent& theirs) {
        return own.begin < theirs.end && theirs.begin < own.end;
      });
    });
  }

 private:
  struct Extent {
    uintptr_t begin;
    uintptr_t end;
  };

  std::vector<Extent> extents_;
};

}  // namespace atomo::adapter
