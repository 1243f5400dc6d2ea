#include "core/option_reader.h"

#include <algorithm>
#include <charconv>
#include <cmath>

#include "core/text.h"

namespace atomo {
namespace {

constexpr size_t kMaxMethodBytes = 1024;

// Shells, env files and word processors leave these in place of ASCII.
constexpr std::pair<std::string_view, char> kLookalikes[] = {
    {"\\\"", '"'},   {"\\'", '"'},    {"\u2018", '"'}, {"\u2019", '"'}, {"\u201c", '"'},
    {"\u201d", '"'}, {"\u201e", '"'}, {"\u00ab", '"'}, {"\u00bb", '"'}, {"\u00a0", ' '},
    {"\u202f", ' '}, {"\u2009", ' '}, {"\u200b", ' '}, {"\u3000", ' '}, {"\ufeff", ' '},
    {"\uff1a", ':'}, {"\uff0c", ','}, {"\uff1b", ';'}, {"\uff1d", '='}};

// Removes the first letter, and returns it in lower case, with one kind of space and of quote.
char take_letter(std::string_view& text) {
  for (const auto& [typed, meant] : kLookalikes) {
    if (!text.starts_with(typed)) continue;
    text.remove_prefix(typed.size());
    return meant;
  }
  const char letter = text.front();
  text.remove_prefix(1);
  if (letter >= '\t' && letter <= '\r') return ' ';
  if (letter == '\'' || letter == '`') return '"';
  return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
}

}  // namespace

OptionReader::OptionReader(std::string_view text) {
  if (text.size() > kMaxMethodBytes) {
    refuse("it has ", text.size(), " bytes, and at most ", kMaxMethodBytes, " are valid");
  }
  std::string plain;
  while (!text.empty()) plain += take_letter(text);
  std::erase(plain, ' ');
  // A shell that splits "qsgd: bits=2" at its space leaves what would pass for another method.
  if (std::erase(plain, '"') % 2 != 0) refuse("a quote is not closed, so a part may be missing");
  constexpr std::string_view kSeparators = ":,;";
  size_t end = plain.find_first_of(kSeparators);
  name_ = plain.substr(0, end);
  while (end != std::string::npos) {
    const size_t begin = end + 1;
    end = plain.find_first_of(kSeparators, begin);
    const std::string option = plain.substr(begin, end - begin);
    if (option.empty()) continue;
    const size_t equals = option.find('=');
    if (equals == std::string::npos || equals == 0 || equals != option.rfind('=')) {
      const bool splits_number = !given_.empty() && option.find_first_of("0123456789") == 0;
      refuse("option ", quote(option),
             " must have the form key=value, as in 'qsgd:bits=4,block=64'",
             splits_number ? "; a number holds no comma" : "");
    }
    const std::string key = option.substr(0, equals);
    for (const Option& earlier : given_) {
      if (earlier.key == key) refuse("option ", quote(key), " must be given only once");
    }
    given_.push_back({key, option.substr(equals + 1)});
  }
}

std::string OptionReader::finish() const {
  for (const Option& option : given_) {
    if (std::find(known_.begin(), known_.end(), option.key) != known_.end()) continue;
    refuse(name_, " has no option ", quote(option.key), "; its valid options are ",
           list_choices(known_, option.key));
  }
  return name_ + canonical_options_;
}

bool OptionReader::given_instead(std::string_view key, std::string_view usual) {
  const bool has_usual = find(usual) != nullptr;
  const bool has_key = find(key) != nullptr;
  if (has_key && has_usual) refuse("give either ", usual, " or ", key, ", not both");
  return has_key;
}

double OptionReader::real(std::string_view key, double fallback, Range range, bool always) {
  return number(key, fallback, range, always, false);
}

int64_t OptionReader::whole(std::string_view key, int64_t fallback, Range range, bool always) {
  return static_cast<int64_t>(number(key, static_cast<double>(fallback), range, always, true));
}

int OptionReader::float_bits(int fallback, bool always) {
  constexpr std::string_view kValid = "a whole number from 2 to 8, or 32";
  const int64_t bits = whole("bits", fallback, {2, 32, kValid}, always);
  if (bits > 8 && bits < 32) refuse("bits must be ", kValid, ", not '", bits, "'");
  return static_cast<int>(bits);
}

double OptionReader::number(std::string_view key, double fallback, Range range, bool always,
                            bool whole) {
  double value = fallback;
  if (const std::string* text = find(key)) {
    const char* end = text->data() + text->size();
    const auto parsed =
        std::from_chars(text->data() + (text->starts_with('+') ? 1 : 0), end, value);
    const bool valid = parsed.ec == std::errc() && parsed.ptr == end && value >= range.least &&
                       value <= range.most && (!whole || value == std::round(value));
    if (!valid) refuse(key, " must be ", range.words, ", not ", quote(*text));
  }
  if (always || value != fallback) record(key, spell(value));
  return value;
}

size_t OptionReader::word(std::string_view key, const std::vector<std::string_view>& words,
                          bool always) {
  const std::string* given = find(key);
  const auto found = given ? std::find(words.begin(), words.end(), *given) : words.begin();
  if (found == words.end()) {
    refuse("unknown ", key, " ", quote(*given), "; the valid values are ",
           list_choices(words, *given));
  }
  if (always || found != words.begin()) record(key, *found);
  return found - words.begin();
}

const std::string* OptionReader::find(std::string_view key) {
  if (std::find(known_.begin(), known_.end(), key) == known_.end()) known_.push_back(key);
  for (const Option& option : given_) {
    if (option.key == key) return &option.value;
  }
  return nullptr;
}

void OptionReader::record(std::string_view key, std::string_view value) {
  canonical_options_ += concat(canonical_options_.empty() ? ':' : ',', key, '=', value);
}

}  // namespace atomo
