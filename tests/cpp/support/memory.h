#pragma once

#include <memory>

#include "core/engine.h"
#include "support/values.h"

namespace atomo::test {

/// Engine memory between guard bytes.
class Memory {
 public:
  /// `shift` moves the start off its alignment, by that many bytes.
  Memory(Engine& engine, size_t num_bytes, size_t shift = 0);

  std::byte* data() const { return memory_.get() + start_; }
  size_t size() const { return size_; }

  void write(const Bytes& bytes, size_t offset = 0);
  void fill(uint8_t byte) { write(Bytes(size_, std::byte{byte})); }
  /// Throws std::logic_error if a guard byte has changed.
  Bytes read() const;

 private:
  Engine& engine_;
  size_t start_;
  size_t size_;
  std::shared_ptr<std::byte> memory_;
};

}  // namespace atomo::test
