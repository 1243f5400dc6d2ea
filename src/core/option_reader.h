#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace atomo {

/// Parses `name[:key=value,...]`. A method asks for each of its options in turn, and the reader
/// throws InvalidArgument at the first bad one. The canonical spelling holds the options that
/// differ from their defaults and those asked for with `always`, in the order of asking.
class OptionReader {
 public:
  struct Range {
    double least;
    double most;
    std::string_view words;  ///< Completes "... must be" in an error message.
  };

  explicit OptionReader(std::string_view text);

  const std::string& name() const { return name_; }
  /// Returns true if `key` was given in place of `usual`, and refuses the two together.
  bool given_instead(std::string_view key, std::string_view usual);
  double real(std::string_view key, double fallback, Range range, bool always = false);
  int64_t whole(std::string_view key, int64_t fallback, Range range, bool always = false);
  /// Reads `bits` for values that are either rounded to 2 to 8 bits or left as float32.
  int float_bits(int fallback, bool always = false);
  /// Returns the index of the value in `words`, whose first is the default.
  size_t word(std::string_view key, const std::vector<std::string_view>& words,
              bool always = false);

  /// Refuses any option that was never asked for, and returns the canonical spelling.
  std::string finish() const;

 private:
  struct Option {
    std::string key;
    std::string value;
  };

  double number(std::string_view key, double fallback, Range range, bool always, bool whole);
  const std::string* find(std::string_view key);
  void record(std::string_view key, std::string_view value);

  std::string name_;
  std::vector<Option> given_;
  std::vector<std::string_view> known_;
  std::string canonical_options_;
};

}  // namespace atomo
