#pragma once

#include <cstdint>
#include <limits>
#include <string>
#include <string_view>

namespace atomo {

/// `qsgd`, `lq` and `terngrad` are all kQuantised: they differ in levels, block and norm.
enum class Family { kDense, kSpectral, kEntry, kQuantised, kHadamard, kFourier, kLowRank, kAuto };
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
  int bits = 32;          ///< Of each rotated entry, cosine coefficient or factor's entry.
  bool feedback = false;  ///< What a payload leaves out is kept, and added to the next gradient.
  double variance = 0;    ///< The most that `auto` allows a layer, over its squared norm.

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
  /// What a model's biases and norms' weights travel by.
  Method for_vectors() const;
  /// The same method with `feedback=off`, for a tensor that will not come again.
  Method without_feedback() const;
  /// Whether its atoms come from a layer's rows and columns, which a flattened bucket has lost.
  bool needs_shape() const;
  /// Whether the two write the same payloads, whatever their exchanges.
  bool codes_like(const Method& other) const;

  bool operator==(const Method& other) const { return options_ == other.options_; }

 private:
  MethodOptions options_;
  std::string text_;
};

}  // namespace atomo
