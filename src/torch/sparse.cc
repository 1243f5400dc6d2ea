#include "torch/sparse.h"

#include <ATen/ATen.h>

#include <bit>

#include "torch/runner.h"
#include "torch/tensors.h"

namespace atomo::adapter {

at::Tensor sparse_mean(Reducer& reducer, const at::Tensor& own, int divisor) {
  // A power of two divides exactly. Shares that were rounded up could overflow together.
  const double headroom = std::bit_ceil(static_cast<unsigned>(reducer.size()));
  const at::Tensor share = own.div(headroom).coalesce();

  // A message holds its entries' indices, and then their values.
  std::vector<int64_t> value_shape = share._values().sizes().vec();
  value_shape[0] = 1;
  const int64_t index_bytes = share.sparse_dim() * int64_t{sizeof(int64_t)};
  const int64_t entry_bytes = std::max<int64_t>(
      index_bytes + c10::multiply_integers(value_shape) * share.element_size(), 1);
  const auto bytes = at::TensorOptions(at::kByte).device(own.device());
  const auto unpack = [&](const at::Tensor& message) {
    const int64_t entries = value_shape[0] = message.numel() / entry_bytes;
    const int64_t split = entries * index_bytes;
    return std::pair(message.slice(0, 0, split).view(at::kLong).view({share.sparse_dim(), entries}),
                     message.slice(0, split).clone().view(share.scalar_type()).view(value_shape));
  };
  const auto flat_bytes = [](const at::Tensor& part) {
    return at::empty({part.numel()}, part.options()).copy_(part.reshape(-1)).view(at::kByte);
  };
  const at::Tensor message = at::cat({flat_bytes(share._indices()), flat_bytes(share._values())});

  Tensors messages(reducer.size());
  reducer.gather_bytes({bytes_of(message), message.nbytes()}, [&](int rank, size_t num_bytes) {
    return bytes_of(messages[rank] = at::empty({static_cast<int64_t>(num_bytes)}, bytes));
  });
  Tensors indices(messages.size());
  Tensors values(messages.size());
  for (size_t rank = 0; rank < messages.size(); ++rank) {
    std::tie(indices[rank], values[rank]) = unpack(messages[rank]);
  }
  const at::Tensor sum = at::_sparse_coo_tensor_unsafe(at::cat(indices, 1), at::cat(values),
                                                       own.sizes(), own.options())
                             .coalesce();
  return sum.div(divisor / headroom);
}

}  // namespace atomo::adapter
