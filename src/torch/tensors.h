#pragma once

#include <ATen/MemoryOverlap.h>
#include <ATen/core/Tensor.h>

#include <array>

#include "atomo/tensor.h"
#include "core/text.h"
#include "torch/devices.h"
#include "torch/storage.h"

namespace atomo::adapter {

/// These are in the order of DType's values.
inline constexpr std::array kScalarTypes = {at::kFloat, at::kHalf, at::kBFloat16, at::kDouble};

inline DType dtype_of(const at::Tensor& tensor) {
  const auto* found = std::find(kScalarTypes.begin(), kScalarTypes.end(), tensor.scalar_type());
  if (found == kScalarTypes.end()) {
    refuse("a tensor has dtype ", tensor.scalar_type(),
           "; the valid ones are float32, float16, bfloat16 and float64");
  }
  return static_cast<DType>(found - kScalarTypes.begin());
}

inline at::ScalarType scalar_type_of(DType dtype) {
  return kScalarTypes.at(static_cast<size_t>(dtype));
}

inline void require_dense(const at::Tensor& tensor) {
  require_supported_device(tensor.device());
  if (tensor.layout() != at::kStrided) {
    refuse("a tensor has layout ", tensor.layout(), "; only dense (strided) tensors are valid");
  }
  require_storage(tensor);
}

/// Refuses now what a job would refuse later, when it could only fail the future.
inline void require_reducible(const at::Tensor& tensor, bool in_place) {
  require_dense(tensor);
  count_bytes(dtype_of(tensor), tensor.sizes().vec());
  if (in_place && at::has_internal_overlap(tensor) == at::MemOverlap::Yes) {
    refuse("a tensor of shape ", tensor.sizes(), " and strides ", tensor.strides(),
           " has entries that share memory, so it cannot be written in place; clone it first");
  }
}

/// A complex parameter lies in a real bucket, as pairs.
inline int64_t reals_in(const at::Tensor& parameter) {
  return parameter.numel() * (parameter.is_complex() ? 2 : 1);
}

inline std::byte* bytes_of(const at::Tensor& tensor) {
  return static_cast<std::byte*>(tensor.data_ptr());
}

/// The tensor is contiguous.
inline Tensor view_of(const at::Tensor& tensor) {
  return {tensor.data_ptr(), dtype_of(tensor), tensor.sizes().vec()};
}

}  // namespace atomo::adapter
