#pragma once

#include <ATen/core/Tensor.h>

#include "reducer/reducer.h"

namespace atomo::adapter {

/// Returns the exact sum of a sparse tensor over the ranks, coalesced, and divided by `divisor`.
/// The entries are gathered, since stock builds of NCCL have no sparse all-reduce.
at::Tensor sparse_mean(Reducer& reducer, const at::Tensor& own, int divisor);

}  // namespace atomo::adapter
