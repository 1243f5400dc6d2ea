#include "core/option_reader.h"

#include <algorithm>
#include <charconv>
#include <cmath>

#include "core/spelling.h"
#include "core/text.h"

namespace atomo {
namespace {

constexpr size_t kMaxMethodBytes = 1024;

bool contains(const std::vector<std::string_view>& words, std::string_view word) {
  return std::find(words.begin(), words.end(), word) != words.end();
}

bool starts_as_number(std::string_view text) { return text.find_first_of("0123456789.") == 0; }

}  // namespace

std::string OptionReader::read(std::string_view text, Questions ask) {
  if (text.size() > kMaxMethodBytes) {
    refuse("bad method ", quote(text), ": it has ", text.size(), " bytes, and at most ",
           kMaxMethodBytes, " are valid");
  }
  try {
    return OptionReader().run(text, ask);
  } catch (const InvalidArgument& fault) {
    std::string nearest = nearest_valid(repunctuated(text), ask);
    if (nearest.empty()) nearest = nearest_valid(std::string(text), ask);
    refuse("bad method ", quote(text), ": ", fault.what(),
           nearest.empty() ? "" : concat(". The nearest valid spelling is '", nearest, "'"));
  }
}

std::string OptionReader::nearest_valid(std::string text, Questions ask) {
  constexpr int kMostSlips = 6;
  for (int slips = 0; slips <= kMostSlips && text.size() <= kMaxMethodBytes; ++slips) {
    OptionReader reader;
    try {
      reader.run(text, ask);
      return reader.joined();
    } catch (const InvalidArgument&) {
      if (!reader.mended_) break;
      text = reader.joined();
    }
  }
  return "";
}

std::string OptionReader::run(std::string_view text, Questions ask) {
  split(text);
  ask(*this);
  for (Option& option : given_) {
    if (option.key.empty()) {
      // A number straight after the name is probably meant for the first option.
      const bool leads = &option == &given_.front() && starts_as_number(option.value);
      refuse_form(option, leads ? known_.front() : "");
    }
    if (contains(known_, option.key)) continue;
    const std::string key = option.key;
    mend(option.key, nearest_choice(known_, key));
    refuse(name_, " has no option ", quote(key), "; its valid options are ",
           list_choices(known_, key));
  }
  return name_ + canonical_options_;
}

void OptionReader::split(std::string_view text) {
  constexpr std::string_view kSeparators = ":,;";
  std::string plain = plain_form(text);
  std::erase(plain, ' ');
  // A shell that splits "qsgd: bits=2" at its space leaves what would pass for another method.
  if (std::erase(plain, '"') % 2 != 0) refuse("a quote is not closed, so a part may be missing");
  size_t end = plain.find_first_of(kSeparators);
  name_ = plain.substr(0, end);
  while (end != std::string::npos) {
    const size_t begin = end + 1;
    end = plain.find_first_of(kSeparators, begin);
    const std::string option = plain.substr(begin, end - begin);
    if (option.empty()) continue;
    const size_t equals = option.find('=');
    if (equals == std::string::npos || equals == 0 || equals != option.rfind('=')) {
      given_.push_back({"", option});
      continue;
    }
    const std::string key = option.substr(0, equals);
    for (const Option& earlier : given_) {
      if (earlier.key == key) refuse("option ", quote(key), " must be given only once");
    }
    given_.push_back({key, option.substr(equals + 1)});
  }
}

std::string OptionReader::joined() const {
  std::string text = name_;
  for (const Option& option : given_) {
    text += &option == &given_.front() ? ':' : ',';
    text += option.key.empty() ? option.value : option.key + '=' + option.value;
  }
  return text;
}

size_t OptionReader::name(const std::vector<std::string_view>& names) {
  const auto found = std::find(names.begin(), names.end(), name_);
  if (found != names.end()) return found - names.begin();
  const std::string name = name_;
  // Options that have run into the name would be lost with it.
  if (name.find_first_of("=0123456789") == std::string::npos) {
    mend(name_, nearest_choice(names, name));
  }
  refuse("unknown name ", quote(name),
         "; the form is name[:key=value,...], and the valid names are ", list_choices(names, name));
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

double OptionReader::number(std::string_view key, double fallback, Range range, bool always,
                            bool whole) {
  double value = fallback;
  if (std::string* given = find(key)) {
    const std::string text = *given;
    const char* end = text.data() + text.size();
    const auto parsed = std::from_chars(text.data() + (text.starts_with('+') ? 1 : 0), end, value);
    const bool is_number = parsed.ec == std::errc() && !std::isnan(value);
    const std::string_view unit(parsed.ptr, end - parsed.ptr);
    if (unit == "%") value /= 100;
    const double valid = std::clamp(whole ? std::round(value) : value, range.least, range.most);
    if (!is_number || !unit.empty() || value != valid) {
      if (is_number && (unit == "%" || key.starts_with(unit))) mend(*given, spell(valid));
      refuse(key, " must be ", range.words, ", not ", quote(text));
    }
  }
  if (always || value != fallback) record(key, spell(value));
  return value;
}

size_t OptionReader::word(std::string_view key, const std::vector<std::string_view>& words,
                          bool always) {
  std::string* given = find(key);
  if (given == nullptr) {
    for (Option& option : given_) {
      const bool switches_on = option.value == key && contains(words, "on");
      if (option.key.empty() && (switches_on || contains(words, option.value))) {
        refuse_form(option, key);
      }
    }
  }
  if (given == nullptr || *given == words.front()) {
    if (always) record(key, words.front());
    return 0;
  }
  const auto found = std::find(words.begin(), words.end(), *given);
  if (found == words.end()) {
    const std::string text = *given;
    mend(*given, nearest_choice(words, text));
    refuse("unknown ", key, " ", quote(text), "; the valid values are ", list_choices(words, text));
  }
  record(key, *given);
  return found - words.begin();
}

std::string* OptionReader::find(std::string_view key) {
  if (!contains(known_, key)) known_.push_back(key);
  for (Option& option : given_) {
    if (option.key == key) return &option.value;
  }
  return nullptr;
}

void OptionReader::record(std::string_view key, std::string_view value) {
  canonical_options_ += concat(canonical_options_.empty() ? ':' : ',', key, '=', value);
}

void OptionReader::mend(std::string& part, std::string_view better) {
  mended_ = !better.empty();
  if (mended_) part = better;
}

void OptionReader::refuse_form(Option& option, std::string_view key) {
  const std::string text = option.value;
  mend(option.key, key);
  if (text == key) option.value = "on";
  const bool splits_number = key.empty() && starts_as_number(text);
  refuse("option ", quote(text), " must have the form key=value, as in 'qsgd:bits=4,block=64'",
         splits_number ? "; a number holds no comma" : "");
}

}  // namespace atomo
