#pragma once

#include <array>
#include <torch/csrc/distributed/c10d/Backend.hpp>
#include <vector>

#include "transport/transport.h"

namespace atomo::adapter {

/// Host memory over a Gloo backend that nothing else uses or holds.
///
/// It sends and receives directly. Gloo's all-gather would allocate, copy twice and pass through a
/// pool thread on each call.
class GlooTransport final : public Transport {
 public:
  explicit GlooTransport(c10::intrusive_ptr<c10d::Backend> backend);

  int rank() const override { return rank_; }
  int size() const override { return size_; }
  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override;
  void wait(int channel) override;
  void abandon() noexcept override;

  /// The exact sum of a sparse tensor over the ranks.
  at::Tensor sum_sparse(const at::Tensor& tensor);

 private:
  c10::intrusive_ptr<c10d::Backend> backend_;
  int rank_;
  int size_;
  std::array<std::vector<c10::intrusive_ptr<c10d::Work>>, kChannels> pending_;
};

}  // namespace atomo::adapter
