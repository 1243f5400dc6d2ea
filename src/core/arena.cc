#include "core/arena.h"

#include <new>

namespace atomo {

std::shared_ptr<std::byte> allocate_aligned(size_t num_bytes) {
  static constexpr std::align_val_t kCacheLine{64};
  return {static_cast<std::byte*>(::operator new(num_bytes, kCacheLine)),
          [](std::byte* memory) { ::operator delete(memory, kCacheLine); }};
}

std::byte* Arena::take_bytes(size_t num_bytes) {
  if (depth_ == blocks_.size()) blocks_.emplace_back();
  Block& block = blocks_[depth_];
  if (block.num_bytes < num_bytes || !block.memory) {
    block = {};
    block = {allocate_aligned(num_bytes), num_bytes};
  }
  ++depth_;
  return block.memory.get();
}

}  // namespace atomo
