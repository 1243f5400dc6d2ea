#pragma once

#include <array>
#include <cstdint>
#include <limits>
#include <string>
#include <string_view>

namespace atomo {

/// `qsgd`, `lq` and `terngrad` are all kQuantised, and `tight` is kLowRank with a `fraction`. A
/// method that is not named here has a value of its own, from 100 up.
enum class Family { kDense, kSpectral, kEntry, kQuantised, kHadamard, kFourier, kLowRank, kAuto };
enum class Fold { kPaper, kRows };
enum class Draw { kFixed, kIndependent };
enum class Solver { kAuto, kSvd };
enum class Coding { kPacked, kElias };
enum class Exchange { kAuto, kAllGather, kScatter, kServer };

struct MethodOptions {
  Family family = Family::kDense;
  double budget = 0;    ///< A layer keeps this many atoms (`s`), unless `fraction` is set.
  double fraction = 0;  ///< A layer keeps this share of its entries.
  Fold fold = Fold::kPaper;
  Draw draw = Draw::kFixed;
  Solver solver = Solver::kAuto;
  int levels = 1;     ///< Entries round to this many levels above zero.
  int64_t block = 0;  ///< This many entries share a norm; 0 means the whole layer.
  double norm_order = std::numeric_limits<double>::infinity();
  Coding coding = Coding::kPacked;
  Exchange exchange = Exchange::kAuto;
  int bits = 32;          ///< A rotated entry, coefficient or factor's entry has this many bits.
  bool feedback = false;  ///< Error feedback adds what a payload lost to the next gradient.
  double variance = 0;    ///< `auto` allows a layer this variance, over its squared norm.
  /// A method keeps here any option that no field above names.
  std::array<double, 4> extra = {};

  bool operator==(const MethodOptions&) const = default;
};

inline constexpr std::string_view kDefaultMethod = "qsgd:bits=4";

/// A Method is a validated method string, `name[:key=value,...]`.
class Method {
 public:
  /// Throws InvalidArgument, naming the wrong part and what is valid there.
  explicit Method(std::string_view text = kDefaultMethod);

  /// Returns the canonical spelling, which parses back to the same options.
  const std::string& str() const { return text_; }
  const MethodOptions& options() const { return options_; }

  /// Returns `dense`, with this method's exchange.
  Method exact() const;
  /// Returns the method that a model's biases and norm weights travel by.
  Method for_vectors() const;
  /// Returns this method with `feedback=off`, for a tensor that will not come again.
  Method without_feedback() const;
  /// Returns true if it needs a layer's rows and columns, which a flattened bucket has lost.
  bool needs_shape() const;
  /// Returns true if the two write the same payloads, whatever their exchanges.
  bool codes_like(const Method& other) const;

  bool operator==(const Method& other) const { return options_ == other.options_; }

 private:
  MethodOptions options_;
  std::string text_;
};

}  // namespace atomo
