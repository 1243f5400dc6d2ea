#include "core/spelling.h"

#include <algorithm>
#include <numeric>

namespace atomo {
namespace {

struct Lookalike {
  std::string_view typed;
  char meant;
};

constexpr Lookalike kLookalikes[] = {
    {"\\\"", '"'},   {"\\'", '"'},                                       // Escaped once too often.
    {"\u2018", '"'}, {"\u2019", '"'}, {"\u201c", '"'}, {"\u201d", '"'},  // Curly.
    {"\u201e", '"'}, {"\u00ab", '"'}, {"\u00bb", '"'},                   // Low, and angled.
    {"\u00a0", ' '}, {"\u202f", ' '},                                    // No-break.
    {"\u2009", ' '}, {"\u200b", ' '}, {"\u3000", ' '},  // Thin, zero-width and full-width.
    {"\ufeff", ' '},                                    // A file's byte order mark.
    {"\uff1a", ':'}, {"\uff0c", ','}, {"\uff1b", ';'}, {"\uff1d", '='}};

char take_letter(std::string_view& text) {
  const char letter = text.front();
  if (letter == '\\' || static_cast<unsigned char>(letter) > '~') {
    for (const Lookalike& lookalike : kLookalikes) {
      if (!text.starts_with(lookalike.typed)) continue;
      text.remove_prefix(lookalike.typed.size());
      return lookalike.meant;
    }
  }
  text.remove_prefix(1);
  if (letter >= '\t' && letter <= '\r') return ' ';
  if (letter == '\'' || letter == '`') return '"';
  return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
}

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

std::string plain_form(std::string_view text) {
  std::string out;
  while (!text.empty()) out += take_letter(text);
  return out;
}

std::string repunctuated(std::string_view text) {
  constexpr std::string_view kInName = "abcdefghijklmnopqrstuvwxyz_-";
  constexpr std::string_view kInWord = "abcdefghijklmnopqrstuvwxyz_-0123456789.+%";
  const std::string plain = plain_form(text.substr(0, text.find('#')));  // An env file's comment.
  std::string out;
  size_t begin = plain.find_first_of(kInName);
  for (int word = 0; begin != std::string::npos; ++word) {
    const size_t end = plain.find_first_not_of(word == 0 ? kInName : kInWord, begin);
    if (word > 0) out += word == 1 ? ':' : word % 2 == 0 ? '=' : ',';
    out += plain.substr(begin, end - begin);
    begin = plain.find_first_of(kInWord, end);
  }
  return out;
}

std::string_view nearest_choice(const std::vector<std::string_view>& choices,
                                std::string_view given) {
  if (given == "true" || given == "yes" || given == "1") given = "on";
  if (given == "false" || given == "no" || given == "0") given = "off";
  constexpr size_t kTooFar = 3;
  // As `frac` is for `fraction`, and `block_size` for `block`.
  const auto holds = [](std::string_view whole, std::string_view part) {
    return part.size() >= kTooFar && whole.find(part) != std::string_view::npos;
  };
  for (const std::string_view choice : choices) {
    if (holds(choice, given) || holds(given, choice)) return choice;
  }
  std::string_view nearest;
  size_t least = std::min(kTooFar, given.size());
  for (const std::string_view choice : choices) {
    const size_t distance = edit_distance(given, choice);
    if (distance < least) {
      least = distance;
      nearest = choice;
    }
  }
  return nearest;
}

}  // namespace atomo
