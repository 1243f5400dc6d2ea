#include "core/text.h"

#include <array>
#include <charconv>

#include "core/spelling.h"

namespace atomo {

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
  for (const std::string_view choice : choices) out += concat(out.empty() ? "" : ", ", choice);
  const std::string_view nearest = nearest_choice(choices, given);
  return nearest.empty() ? out : concat(out, " (did you mean ", quote(nearest), "?)");
}

}  // namespace atomo
