// FSDP and offloaders free a tensor's storage and leave its shape. PyTorch's own operations, and
// Gloo, then read through a null pointer.
#pragma once

#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>

#include "core/text.h"

namespace atomo::adapter {

inline void require_storage(const at::Tensor& tensor) {
  if (!tensor.defined() || tensor.is_nested()) return;
  if (tensor.is_sparse()) {
    require_storage(tensor._indices());
    return require_storage(tensor._values());
  }
  // A subclass that dispatches in Python keeps its values elsewhere.
  if (!tensor.has_storage() || tensor.is_meta() || tensor.key_set().has(c10::DispatchKey::Python) ||
      tensor.numel() == 0) {
    return;
  }
  const size_t needed = at::detail::computeStorageNbytes(
      tensor.sizes(), tensor.strides(), tensor.itemsize(), tensor.storage_offset());
  if (const size_t held = tensor.storage().nbytes(); held < needed) {
    refuse("a tensor of shape ", tensor.sizes(), " needs ", needed, " bytes, and its storage has ",
           held, "; it has been freed or shrunk, and only a tensor that holds its values is valid");
  }
}

template <class Item>
void require_storage(const std::vector<Item>& items) {
  for (const Item& item : items) require_storage(item);
}

}  // namespace atomo::adapter
