// Elias's recursive (omega) code is stored in bytes that are filled from their highest bit.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <span>

namespace atomo {

struct Codeword {
  uint64_t bits;
  int length;
};

/// `number` is from 1 to 2^16.
constexpr Codeword omega(uint32_t number) {
  Codeword word = {0, 1};
  while (number > 1) {
    const auto width = static_cast<int>(std::bit_width(number));
    word.bits |= uint64_t{number} << word.length;
    word.length += width;
    number = width - 1;
  }
  return word;
}

class BitWriter {
 public:
  explicit BitWriter(std::byte* out) : out_(out) {}

  void write(Codeword word) {
    pending_ = pending_ << word.length | word.bits;
    for (held_ += word.length; held_ >= 8; held_ -= 8) {
      out_[size_++] = std::byte((pending_ >> (held_ - 8)) & 0xff);
    }
  }
  /// Pads the last byte with zeros, and returns the bytes written.
  size_t finish() {
    write({0, (8 - held_) % 8});
    return size_;
  }

 private:
  std::byte* out_;
  size_t size_ = 0;
  uint64_t pending_ = 0;
  int held_ = 0;
};

/// A reader is safe on any bytes. Past their end it reads zeros, and `overran` says so.
class BitReader {
 public:
  explicit BitReader(std::span<const std::byte> bytes) : bytes_(bytes) {}

  uint32_t read(int length) {
    for (; held_ < length; held_ += 8, ++position_) {
      const uint64_t byte =
          position_ < bytes_.size() ? std::to_integer<uint64_t>(bytes_[position_]) : 0;
      pending_ = pending_ << 8 | byte;
    }
    held_ -= length;
    return static_cast<uint32_t>((pending_ >> held_) & ((uint64_t{1} << length) - 1));
  }
  /// Returns 0 for a number too long to have come from `omega`.
  uint32_t read_omega() {
    uint32_t number = 1;
    while (read(1) != 0) {
      if (number > 16) return 0;
      number = 1U << number | read(static_cast<int>(number));
    }
    return number;
  }
  bool overran() const { return position_ > bytes_.size(); }

 private:
  std::span<const std::byte> bytes_;
  size_t position_ = 0;
  uint64_t pending_ = 0;
  int held_ = 0;
};

}  // namespace atomo
