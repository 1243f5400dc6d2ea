#include "support/memory.h"

#include <stdexcept>

#include "core/text.h"

namespace atomo::test {
namespace {

constexpr size_t kGuardBytes = 256;
// In every dtype these bytes are a NaN, so that reading past a tensor shows too.
constexpr std::byte kGuard{0xff};

}  // namespace

Memory::Memory(Engine& engine, size_t num_bytes, size_t shift)
    : engine_(engine), start_(kGuardBytes + shift), size_(num_bytes) {
  const Bytes guards(start_ + size_ + kGuardBytes, kGuard);
  memory_ = engine.allocate(guards.size());
  engine.copy(memory_.get(), guards.data(), guards.size(), Engine::Direction::kFromHost);
}

void Memory::write(const Bytes& bytes, size_t offset) {
  if (offset + bytes.size() > size_) throw std::logic_error("a test wrote past its memory");
  if (bytes.empty()) return;
  engine_.copy(data() + offset, bytes.data(), bytes.size(), Engine::Direction::kFromHost);
}

Bytes Memory::read() const {
  Bytes all(start_ + size_ + kGuardBytes);
  engine_.copy(all.data(), memory_.get(), all.size(), Engine::Direction::kToHost);
  for (size_t guard = 0; guard < start_ + kGuardBytes; ++guard) {
    const size_t i = guard < start_ ? guard : guard + size_;
    if (all[i] == kGuard) continue;
    throw std::logic_error(
        concat("byte ", static_cast<ptrdiff_t>(i - start_), " of a buffer of ", size_, " changed"));
  }
  return {all.data() + start_, all.data() + start_ + size_};
}

}  // namespace atomo::test
