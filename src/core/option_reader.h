#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "core/function_ref.h"

namespace atomo {

/// The syntax of method strings. A method asks for each of its options in turn; the reader checks
/// the value and builds the canonical spelling, which holds the options that differ from their
/// defaults and those asked for with `always`.
class OptionReader {
 public:
  struct Range {
    double least;
    double most;
    std::string_view words;  ///< Completes "... must be".
  };
  using Questions = FunctionRef<void(OptionReader&)>;

  /// Returns the canonical spelling, or refuses the text with its first fault. To find the nearest
  /// valid spelling, it then puts the same questions to mended copies of the text.
  static std::string read(std::string_view text, Questions ask);

  /// The index of the method's name in `names`.
  size_t name(const std::vector<std::string_view>& names);
  /// Whether `key` was given in place of `usual`. Refuses the two together.
  bool given_instead(std::string_view key, std::string_view usual);
  double real(std::string_view key, double fallback, Range range, bool always = false);
  int64_t whole(std::string_view key, int64_t fallback, Range range, bool always = false);
  /// The index of the value in `words`, whose first is the default.
  size_t word(std::string_view key, const std::vector<std::string_view>& words,
              bool always = false);

 private:
  /// One that is not of the form key=value has no key, and is all value.
  struct Option {
    std::string key;
    std::string value;
  };

  OptionReader() = default;

  static std::string nearest_valid(std::string text, Questions ask);
  std::string run(std::string_view text, Questions ask);
  void split(std::string_view text);
  std::string joined() const;
  double number(std::string_view key, double fallback, Range range, bool always, bool whole);
  std::string* find(std::string_view key);
  void record(std::string_view key, std::string_view value);
  /// Puts `better`, if there is one, in the place of a part of the text that is about to be
  /// refused.
  void mend(std::string& part, std::string_view better);
  [[noreturn]] void refuse_form(Option& option, std::string_view key);

  std::string name_;
  std::vector<Option> given_;
  std::vector<std::string_view> known_;
  std::string canonical_options_;
  bool mended_ = false;
};

}  // namespace atomo
