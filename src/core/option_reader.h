#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <vector>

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

  explicit OptionReader(std::string_view text);

  /// The index of the method's name in `names`.
  size_t name(const std::vector<std::string_view>& names);
  /// Whether `key` was given in place of `usual`. Refuses the two together.
  bool given_instead(std::string_view key, std::string_view usual);
  double real(std::string_view key, double fallback, Range range, bool always = false);
  int64_t whole(std::string_view key, int64_t fallback, Range range, bool always = false);
  /// The index of the value in `words`, whose first is the default.
  size_t word(std::string_view key, const std::vector<std::string_view>& words,
              bool always = false);

  /// Refuses options that nobody asked for, and returns the canonical spelling.
  std::string finish() const;
  [[noreturn]] void fail(const std::string& reason) const;

 private:
  const std::string* find(std::string_view key);
  void record(std::string_view key, std::string_view value);

  std::string original_;
  std::string name_;
  std::map<std::string, std::string, std::less<>> given_;
  std::vector<std::string_view> known_;
  std::string canonical_options_;
};

}  // namespace atomo
