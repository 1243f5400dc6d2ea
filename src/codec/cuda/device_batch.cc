#include "codec/cuda/device_batch.h"

#include <algorithm>
#include <functional>
#include <tuple>

namespace atomo::cuda {
namespace {

template <class Variant>
struct ByLayout;
template <class... Layouts>
struct ByLayout<std::variant<Layouts...>> {
  std::tuple<std::vector<Placed<Layouts>>...> lists;
};

// Kernels code every piece of this batch, so its calls only queue work on the stream.
class DeviceBatch final : public Batch {
 public:
  DeviceBatch(const std::vector<Piece>& pieces, int device, Workspace workspace)
      : device_(device), workspace_(std::move(workspace)) {
    ByLayout<Layout> sorted;
    for (const Piece& piece : pieces) {
      const PieceLocation location = {piece.offset,     capacity_,
                                      piece.first_step, piece.parameter,
                                      piece.index,      static_cast<int>(piece.entries),
                                      piece.dtype,      piece.feedback.warm};
      std::visit(
          [&]<class Own>(const Own& layout) {
            std::get<std::vector<Placed<Own>>>(sorted.lists).push_back({location, layout});
          },
          piece.layout);
      capacity_ += sizes_.emplace_back(piece.planned_bytes());
      all_float32_ &= piece.dtype == DType::kFloat32;
    }
    const auto add = [&]<class Own>(const std::vector<Placed<Own>>& list) {
      if constexpr (HasKernels<Own>) {
        if (!list.empty()) launchers_.push_back(make_launcher(list, workspace_));
      }
    };
    std::apply([&](const auto&... list) { (add(list), ...); }, sorted.lists);
    workspace_.flush();
  }

  size_t capacity() const override { return capacity_; }

  std::span<const size_t> encode(const std::byte* base, const RngContext& rng_context,
                                 std::byte* payload) override {
    require_aligned(payload, 0);
    const DeviceGuard guard(device_);
    for (const auto& launcher : launchers_) launcher->encode({base, payload, rng_context});
    return sizes_;
  }

  void decode(const Payloads& payloads, const Combine& combine, std::byte* base) override {
    require_aligned(payloads);
    const DeviceGuard guard(device_);
    for (const auto& launcher : launchers_) launcher->decode({payloads, combine, base});
  }

  std::span<const size_t> recode(const Payloads& payloads, const Combine& combine, std::byte* base,
                                 const RngContext& rng_context, std::byte* payload) override {
    require_aligned(payloads);
    require_aligned(payload, 0);
    const DeviceGuard guard(device_);
    for (const auto& launcher : launchers_) {
      launcher->recode({payloads, combine, base}, {base, payload, rng_context});
    }
    return sizes_;
  }

  bool fuses_recoding() const override {
    return std::ranges::any_of(launchers_, &Launcher::fuses_recoding);
  }

  bool can_subtract() const override {
    return all_float32_ && std::ranges::all_of(launchers_, &Launcher::can_subtract);
  }

  void subtract(const std::byte* payload, std::byte* base, uint64_t* overflow) override {
    require_aligned(payload, 0);
    const DeviceGuard guard(device_);
    for (const auto& launcher : launchers_) {
      launcher->subtract({{payload}, Combine::mean(1), base}, overflow);
    }
  }

 private:
  void require_aligned(const Payloads& payloads) const {
    require_aligned(payloads.first, payloads.count > 1 ? payloads.stride : 0);
  }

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
  bool all_float32_ = true;
  std::vector<std::unique_ptr<Launcher>> launchers_;
};

}  // namespace

std::unique_ptr<Batch> make_batch(std::vector<Piece> pieces, Engine& engine, ThreadPool& pool,
                                  int device, Workspace workspace) {
  if (!std::all_of(pieces.begin(), pieces.end(), runs_on_device)) {
    return make_host_batch(engine, pool, std::move(pieces));
  }
  return std::make_unique<DeviceBatch>(pieces, device, std::move(workspace));
}

}  // namespace atomo::cuda
