#include "core/option_reader.h"

#include <algorithm>
#include <charconv>
#include <cmath>

#include "core/text.h"

namespace atomo {
namespace {

constexpr size_t kMaxMethodBytes = 1024;

// Lower case, without white space, and without the quotes that a shell or an env file can leave.
std::string normalise(std::string_view text) {
  std::string out;
  for (const char letter : text) {
    if (letter == ' ' || (letter >= '\t' && letter <= '\r')) continue;
    out += letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
  }
  if (out.size() >= 2 && out.front() == out.back() && (out[0] == '"' || out[0] == '\'')) {
    return out.substr(1, out.size() - 2);
  }
  return out;
}

}  // namespace

OptionReader::OptionReader(std::string_view text) : original_(text) {
  if (text.size() > kMaxMethodBytes) {
    fail(concat("it has ", text.size(), " bytes, and at most ", kMaxMethodBytes, " are valid"));
  }
  const std::string plain = normalise(text);
  const size_t colon = std::min(plain.find(':'), plain.size());
  name_ = plain.substr(0, colon);
  for (size_t begin = colon + 1; begin < plain.size();) {
    const size_t end = std::min(plain.find(',', begin), plain.size());
    const std::string option = plain.substr(begin, end - begin);
    begin = end + 1;
    if (option.empty()) continue;
    const size_t equals = option.find('=');
    if (equals == std::string::npos || equals == 0) {
      fail(concat("option ", quote(option), " must have the form key=value, as in 'qsgd:bits=4'"));
    }
    if (!given_.emplace(option.substr(0, equals), option.substr(equals + 1)).second) {
      fail(concat("option ", quote(option.substr(0, equals)), " must be given only once"));
    }
  }
}

size_t OptionReader::name(const std::vector<std::string_view>& names) {
  const auto found = std::find(names.begin(), names.end(), name_);
  if (found == names.end()) {
    fail(concat("unknown name ", quote(name_),
                "; the form is name[:key=value,...], and the valid names are ",
                list_choices(names, name_)));
  }
  return found - names.begin();
}

bool OptionReader::given_instead(std::string_view key, std::string_view usual) {
  const bool has_usual = find(usual) != nullptr;
  const bool has_key = find(key) != nullptr;
  if (has_key && has_usual) fail(concat("give either ", usual, " or ", key, ", not both"));
  return has_key;
}

double OptionReader::real(std::string_view key, double fallback, Range range, bool always) {
  double value = fallback;
  if (const std::string* text = find(key)) {
    const char* end = text->data() + text->size();
    const auto parsed =
        std::from_chars(text->data() + (text->starts_with('+') ? 1 : 0), end, value);
    if (parsed.ec != std::errc() || parsed.ptr != end ||
        !(value >= range.least && value <= range.most)) {
      fail(concat(key, " must be ", range.words, ", not ", quote(*text)));
    }
  }
  if (always || value != fallback) record(key, spell(value));
  return value;
}

int64_t OptionReader::whole(std::string_view key, int64_t fallback, Range range, bool always) {
  const double value = real(key, static_cast<double>(fallback), range, always);
  if (value != std::floor(value)) {
    fail(concat(key, " must be ", range.words, ", not ", quote(*find(key))));
  }
  return static_cast<int64_t>(value);
}

size_t OptionReader::word(std::string_view key, const std::vector<std::string_view>& words,
                          bool always) {
  const std::string* text = find(key);
  if (text == nullptr || *text == words.front()) {
    if (always) record(key, words.front());
    return 0;
  }
  const auto found = std::find(words.begin(), words.end(), *text);
  if (found == words.end()) {
    fail(concat("unknown ", key, " ", quote(*text), "; the valid values are ",
                list_choices(words, *text)));
  }
  record(key, *text);
  return found - words.begin();
}

std::string OptionReader::finish() const {
  for (const auto& option : given_) {
    if (std::find(known_.begin(), known_.end(), option.first) == known_.end()) {
      fail(concat(name_, " has no option ", quote(option.first), "; its valid options are ",
                  list_choices(known_, option.first)));
    }
  }
  return name_ + canonical_options_;
}

void OptionReader::fail(const std::string& reason) const {
  refuse("bad method ", quote(original_), ": ", reason);
}

const std::string* OptionReader::find(std::string_view key) {
  if (std::find(known_.begin(), known_.end(), key) == known_.end()) known_.push_back(key);
  const auto found = given_.find(key);
  return found == given_.end() ? nullptr : &found->second;
}

void OptionReader::record(std::string_view key, std::string_view value) {
  canonical_options_ += concat(canonical_options_.empty() ? ':' : ',', key, '=', value);
}

}  // namespace atomo
