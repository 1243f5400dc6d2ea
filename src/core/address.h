#pragma once

#include <cstdint>

#include "core/text.h"

namespace atomo {

inline bool is_aligned(const void* pointer, size_t alignment) {
  return reinterpret_cast<uintptr_t>(pointer) % alignment == 0;
}

/// Returns a tensor's size in bytes, and refuses a null or misaligned address. The error message
/// starts with `name`.
template <class... Parts>
uint64_t checked_bytes(const Tensor& tensor, const Parts&... name) {
  const uint64_t num_bytes = count_bytes(tensor.dtype, tensor.shape);
  if (num_bytes > 0 &&
      (tensor.data == nullptr || !is_aligned(tensor.data, size_of(tensor.dtype)))) {
    refuse(name..., " is at ", tensor.data, "; it must be a non-null address aligned to ",
           size_of(tensor.dtype), " bytes");
  }
  return num_bytes;
}

}  // namespace atomo
