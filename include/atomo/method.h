#pragma once

#include <cstdint>
#include <limits>
#include <string>
#include <string_view>

namespace atomo {

/// `qsgd`, `lq` and `terngrad` are all kQuantised: they differ in levels, block and norm.
enum class Family { kDense, kSpectral, kEntry, kQuantised };
enum class Fold { kPaper, kRows };
enum class Draw { kFixed, kIndependent };
enum class Solver { kAuto, kSvd };
enum class Coding { kPacked, kElias };
enum class Exchange { kAuto, kAllGather, kScatter, kServer };

struct MethodOptions {
  Family family = Family::kDense;
  double budget = 0;    ///< Expected atoms a layer (`s`), or 0 where `fraction` sets it.
  double fraction = 0;  ///< Expected share of a layer's entries.
  Fold fold = Fold::kPaper;
  Draw draw = Draw::kFixed;
  Solver solver = Solver::kAuto;
  int levels = 1;     ///< Levels above zero.
  int64_t block = 0;  ///< Entries that share a norm, or 0 for the whole layer.
  double norm_order = std::numeric_limits<double>::infinity();
  Coding coding = Coding::kPacked;
  Exchange exchange = Exchange::kAuto;

  bool operator==(const MethodOptions&) const = default;
};

inline constexpr std::string_view kDefaultMethod = "qsgd:bits=4";

/// A validated method string, `name[:key=value,...]`.
class Method {
 public:
  /// Throws InvalidArgument, naming the wrong part and what is valid there.
  explicit Method(std::string_view text = kDefaultMethod);

  /// The canonical spelling, which parses back to the same options.
  const std::string& str() const { return text_; }
  const MethodOptions& options() const { return options_; }

  /// `dense`, over this method's exchange.
  Method exact() const;
  /// Whether the two write the same payloads, whatever their exchanges.
  bool codes_like(const Method& other) const;

  bool operator==(const Method& other) const { return options_ == other.options_; }

 private:
  MethodOptions options_;
  std::string text_;
};

}  // namespace atomo
