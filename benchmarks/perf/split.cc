#include "perf/split.h"

#include <array>
#include <cctype>
#include <cstdint>

#include "perf/environment.h"

namespace atomo::perf {
namespace {

// A base of 0 follows the prefix. Masks may fill all 32 bits.
std::optional<int> read_operand(std::string text, int base) {
  if (base == 0 && text.starts_with("0B")) {
    text.erase(0, 2);
    base = 2;
  }
  char* end = nullptr;
  const int64_t value = std::strtoll(text.c_str(), &end, base);
  if (text.empty() || *end != '\0' || value < 0 || value > UINT32_MAX) return std::nullopt;
  return static_cast<int>(value);
}

std::string capitals_without_spaces(const std::string& text) {
  std::string kept;
  for (const unsigned char letter : text) {
    if (std::isspace(letter) == 0) kept += static_cast<char>(std::toupper(letter));
  }
  return kept;
}

}  // namespace

Split Split::from_environment() {
  Split split;
  if (const std::string mask = variable("NCCL_TESTS_SPLIT_MASK"); !mask.empty()) {
    const std::optional<int> operand = read_operand(capitals_without_spaces(mask), 16);
    if (!operand) refuse("NCCL_TESTS_SPLIT_MASK is ", quote(mask), "; valid: a hexadecimal mask");
    split.operand_ = *operand;
    return split;
  }
  const std::string given = variable("NCCL_TESTS_SPLIT");
  if (given.empty()) return split;
  const std::string rule = capitals_without_spaces(given);
  using Name = std::pair<std::string_view, char>;
  for (const auto& [word, sign] :
       std::array<Name, 4>{Name("AND", '&'), Name("OR", '|'), Name("MOD", '%'), Name("DIV", '/')}) {
    if (!rule.starts_with(word) && !rule.starts_with(sign)) continue;
    const auto operand = read_operand(rule.substr(rule.starts_with(sign) ? 1 : word.size()), 0);
    if (!operand || (*operand <= 0 && (sign == '%' || sign == '/'))) break;
    split.operation_ = sign;
    split.operand_ = *operand;
    return split;
  }
  refuse("NCCL_TESTS_SPLIT is ", quote(given), "; valid: AND, OR, MOD or DIV (or &, |, % or /) ",
         "and then a number such as 8, 0x7 or 0b111, which is above 0 after MOD and DIV");
}

int Split::colour(int rank) const {
  switch (operation_) {
    case '&':
      return rank & operand_;
    case '|':
      return rank | operand_;
    case '%':
      return rank % operand_;
    default:
      return rank / operand_;
  }
}

}  // namespace atomo::perf
