#include "core/text.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <numeric>

namespace atomo {
namespace {

size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : a) {
    size_t diagonal = row[0]++;
    for (size_t j = 1; j <= b.size(); ++j) {
      const size_t replaced = diagonal + (letter == b[j - 1] ? 0 : 1);
      diagonal = row[j];
      row[j] = std::min({replaced, row[j] + 1, row[j - 1] + 1});
    }
  }
  return row.back();
}

}  // namespace

std::string quote(std::string_view text) {
  constexpr size_t kLongest = 120;
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string out = "'";
  for (const char letter : text.substr(0, kLongest)) {
    const auto byte = static_cast<unsigned char>(letter);
    if (byte >= ' ' && byte <= '~') {
      out += letter;
    } else {
      out += {'\\', 'x', kDigits[byte / 16], kDigits[byte % 16]};
    }
  }
  return out + (text.size() > kLongest ? "...'" : "'");
}

std::string spell(double value) {
  std::array<char, 32> digits{};
  const bool whole = value > -1e15 && value < 1e15 && value == double(int64_t(value));
  const auto result = whole ? std::to_chars(digits.begin(), digits.end(), int64_t(value))
                            : std::to_chars(digits.begin(), digits.end(), value);
  return {digits.begin(), result.ptr};
}

std::string spell(const Shape& shape) {
  std::string out = "[";
  for (const int64_t size : shape) out += (out.size() > 1 ? ", " : "") + std::to_string(size);
  return out + "]";
}

std::string list_choices(const std::vector<std::string_view>& choices, std::string_view given) {
  std::string out;
  std::string_view nearest;
  size_t least = std::min<size_t>(3, given.size());
  for (const std::string_view choice : choices) {
    out += concat(out.empty() ? "" : ", ", choice);
    if (const size_t distance = edit_distance(given, choice); distance < least) {
      least = distance;
      nearest = choice;
    }
  }
  return nearest.empty() ? out : concat(out, " (did you mean ", quote(nearest), "?)");
}

}  // namespace atomo
