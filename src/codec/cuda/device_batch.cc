#include "codec/cuda/device_batch.h"

#include <algorithm>
#include <functional>
#include <tuple>

#include "codec/cuda/host_batch.h"

namespace atomo::cuda {
namespace {

template <class Variant>
struct ByMethod;
template <class... Layouts>
struct ByMethod<std::variant<Layouts...>> {
  std::tuple<std::vector<Placed<Layouts>>...> lists;
};

// Pieces of fixed size, whose calls only queue kernels.
class DeviceBatch final : public Batch {
 public:
  DeviceBatch(const std::vector<Piece>& pieces, int device, Workspace workspace)
      : device_(device), workspace_(std::move(workspace)) {
    ByMethod<Layout> sorted;
    for (const Piece& piece : pieces) {
      const Site site = {piece.offset,    capacity_,          piece.first_step,
                         piece.parameter, piece.index,        static_cast<int>(piece.entries),
                         piece.dtype,     piece.feedback.warm};
      std::visit(
          [&]<class Own>(const Own& layout) {
            std::get<std::vector<Placed<Own>>>(sorted.lists).push_back({site, layout});
          },
          piece.layout);
      capacity_ += sizes_.emplace_back(piece.planned_bytes());
    }
    const auto add = [&](const auto& list) {
      if (!list.empty()) parts_.push_back(make_part(list, workspace_));
    };
    std::apply([&](const auto&... list) { (add(list), ...); }, sorted.lists);
    workspace_.flush();
  }

  size_t capacity() const override { return capacity_; }

  std::span<const size_t> encode(const std::byte* base, const RngContext& rng_context,
                                 std::byte* payload) override {
    require_aligned(payload, 0);
    const DeviceGuard guard(device_);
    for (const auto& part : parts_) part->encode({base, payload, rng_context});
    return sizes_;
  }

  void decode(const Payloads& payloads, const Combine& combine, std::byte* base) override {
    require_aligned(payloads.first, payloads.count > 1 ? payloads.stride : 0);
    const DeviceGuard guard(device_);
    for (const auto& part : parts_) part->decode({payloads, combine, base});
  }

 private:
  // A misaligned access would end the process's use of the device.
  void require_aligned(const std::byte* first, size_t stride) const {
    if (capacity_ == 0 || (reinterpret_cast<uintptr_t>(first) | stride) % kPayloadAlignment == 0) {
      return;
    }
    refuse("payloads on a GPU must start at multiples of ", kPayloadAlignment, " bytes; got ",
           static_cast<const void*>(first), " with a stride of ", stride);
  }

  int device_;
  Workspace workspace_;
  std::vector<size_t> sizes_;
  size_t capacity_ = 0;
  std::vector<std::unique_ptr<Part>> parts_;
};

}  // namespace

std::unique_ptr<Batch> make_batch(std::vector<Piece> pieces, Engine& engine, ThreadPool& pool,
                                  int device, Workspace workspace) {
  if (!std::all_of(pieces.begin(), pieces.end(), std::mem_fn(&Piece::fixed_size))) {
    return make_host_batch(engine, pool, std::move(pieces));
  }
  return std::make_unique<DeviceBatch>(pieces, device, std::move(workspace));
}

}  // namespace atomo::cuda
