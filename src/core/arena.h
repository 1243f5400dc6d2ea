#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

namespace atomo {

/// Returns uninitialised memory that is aligned to a cache line.
std::shared_ptr<std::byte> allocate_aligned(size_t num_bytes);

/// An arena is scratch memory that is taken and returned like a stack. It only grows, so a repeated
/// computation allocates on its first run alone.
class Arena {
 public:
  /// A frame's destructor gives back all that was taken from the arena since its constructor.
  class Frame {
   public:
    explicit Frame(Arena& arena) : arena_(arena), depth_(arena.depth_) {}
    Frame(const Frame&) = delete;
    Frame& operator=(const Frame&) = delete;
    ~Frame() { arena_.depth_ = depth_; }

   private:
    Arena& arena_;
    size_t depth_;
  };

  template <class T>
  T* take(int64_t count) {
    return reinterpret_cast<T*>(take_bytes(static_cast<size_t>(count) * sizeof(T)));
  }

 private:
  struct Block {
    std::shared_ptr<std::byte> memory;
    size_t num_bytes = 0;
  };

  std::byte* take_bytes(size_t num_bytes);

  std::vector<Block> blocks_;
  size_t depth_ = 0;
};

}  // namespace atomo
