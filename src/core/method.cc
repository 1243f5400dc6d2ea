#include "atomo/method.h"

#include <array>
#include <limits>

#include "atomo/tensor.h"
#include "core/exchange_names.h"
#include "core/layout/low_rank.h"
#include "core/option_reader.h"
#include "core/piece.h"
#include "core/text.h"

namespace atomo {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr OptionReader::Range kBudget = {1e-3, 1e12, "a number from 0.001 to 1e12"};
constexpr OptionReader::Range kFraction = {1e-9, 1, "a number above 0 (1e-9 or more), up to 1"};
constexpr OptionReader::Range kBlock = {0, static_cast<double>(kMaxEntries),
                                        "a whole number of entries up to 2^40, or 0 for the layer"};

static_assert(kMaxRank == 64);
constexpr OptionReader::Range kRank = {1, kMaxRank, "a whole number from 1 to 64"};

Draw read_draw(OptionReader& reader) {
  return static_cast<Draw>(reader.word("draw", {"fixed", "independent"}));
}

int read_float_bits(OptionReader& reader, int fallback, bool always) {
  constexpr std::string_view kValid = "a whole number from 2 to 8, or 32";
  const int64_t bits = reader.whole("bits", fallback, {2, 32, kValid}, always);
  if (bits > 8 && bits < 32) refuse("bits must be ", kValid, ", not '", bits, "'");
  return static_cast<int>(bits);
}

void read_dense(OptionReader& /*reader*/, MethodOptions& options) {
  options.family = Family::kDense;
}

void read_spectral(OptionReader& reader, MethodOptions& options) {
  options.family = Family::kSpectral;
  options.budget = reader.real("s", 3, kBudget, true);
  options.fold = static_cast<Fold>(reader.word("shape", {"paper", "rows"}));
  options.draw = read_draw(reader);
  options.solver = static_cast<Solver>(reader.word("solver", {"auto", "svd"}));
  options.bits = read_float_bits(reader, 32, false);
}

void read_entry(OptionReader& reader, MethodOptions& options) {
  options.family = Family::kEntry;
  if (reader.given_instead("s", "fraction")) {
    options.budget = reader.real("s", 0, kBudget, true);
  } else {
    options.fraction = reader.real("fraction", 0.1, kFraction, true);
  }
  options.draw = read_draw(reader);
}

void read_qsgd(OptionReader& reader, MethodOptions& options) {
  options.family = Family::kQuantised;
  if (reader.given_instead("levels", "bits")) {
    options.levels = static_cast<int>(
        reader.whole("levels", 0, {1, 32767, "a whole number from 1 to 32767"}, true));
  } else {
    const int64_t bits = reader.whole("bits", 4, {2, 8, "a whole number from 2 to 8"}, true);
    options.levels = (1 << (bits - 1)) - 1;
  }
  options.block = reader.whole("block", 128, kBlock);
  options.norm_order = reader.word("norm", {"max", "l2"}) == 0 ? kInfinity : 2;
  options.coding = static_cast<Coding>(reader.word("coding", {"packed", "elias"}));
}

void read_terngrad(OptionReader& reader, MethodOptions& options) {
  options.family = Family::kQuantised;
  options.block = reader.whole("block", 0, kBlock);
}

void read_lq(OptionReader& reader, MethodOptions& options) {
  options.norm_order = reader.real("q", 2, {1, kInfinity, "a number from 1 up, or inf"}, true);
  read_terngrad(reader, options);
}

void read_hadamard(OptionReader& reader, MethodOptions& options) {
  options.family = Family::kHadamard;
  options.bits =
      static_cast<int>(reader.whole("bits", 2, {1, 8, "a whole number from 1 to 8"}, true));
}

void read_fourier(OptionReader& reader, MethodOptions& options) {
  options.family = Family::kFourier;
  options.fraction = reader.real("fraction", 0.1, kFraction, true);
  options.bits = read_float_bits(reader, 32, false);
}

void read_lowrank(OptionReader& reader, MethodOptions& options) {
  options.family = Family::kLowRank;
  options.fold = Fold::kRows;
  options.budget = static_cast<double>(reader.whole("rank", 4, kRank, true));
  options.bits = read_float_bits(reader, 4, true);
}

// `lowrank`, at whatever rank fills a share of the layer's float32 bytes. See method_for_layer.
void read_tight(OptionReader& reader, MethodOptions& options) {
  options.family = Family::kLowRank;
  options.fold = Fold::kRows;
  options.bits = static_cast<int>(reader.whole("bits", 4, {2, 8, "a whole number from 2 to 8"}));
  options.fraction = 1.0 / 31;
  options.budget = static_cast<double>(reader.whole("max_rank", 32, kRank));
}

void read_auto(OptionReader& reader, MethodOptions& options) {
  options.family = Family::kAuto;
  options.variance = reader.real("variance", 0.15, {0, 1e6, "a number from 0 to 1e6"});
}

// A residual stays bounded only if each step's error is smaller than what it codes.
void read_feedback(OptionReader& reader, MethodOptions& options) {
  if (options.family == Family::kLowRank) {
    options.feedback = reader.word("feedback", {"on", "off"}, true) == 0;
    return;
  }
  options.feedback = reader.word("feedback", {"off", "on"}) == 1;
  const bool fine_levels = options.family == Family::kQuantised && options.levels >= 2 &&
                           options.norm_order == kInfinity;
  if (!options.feedback || fine_levels || options.family == Family::kHadamard) return;
  if (options.family == Family::kDense) {
    refuse("feedback must be off, since dense leaves no error to feed back");
  }
  if (options.family == Family::kAuto) {
    refuse("feedback must be off, since auto chooses among methods that keep no state");
  }
  const char* instead = options.family == Family::kSpectral ? "'lowrank'"
                        : options.family == Family::kQuantised
                            ? "'hadamard:feedback=on', or qsgd with norm=max and 3 or more bits"
                            : "'hadamard:feedback=on'";
  refuse(
      "feedback must be off, since this method's error can exceed the gradient, "
      "and its residual would grow without bound; for feedback use ",
      instead);
}

struct Grammar {
  std::string_view name;
  void (*read)(OptionReader&, MethodOptions&);
};

constexpr std::array kGrammars = {
    Grammar{"dense", read_dense},
    Grammar{"spectral", read_spectral},
    Grammar{"entry", read_entry},
    Grammar{"qsgd", read_qsgd},
    Grammar{"lq", read_lq},
    Grammar{"terngrad", read_terngrad},
    Grammar{"hadamard", read_hadamard},
    Grammar{"fourier", read_fourier},
    Grammar{"lowrank", read_lowrank},
    Grammar{"tight", read_tight},
    Grammar{"auto", read_auto},
};

MethodOptions read_options(OptionReader& reader) {
  std::vector<std::string_view> names;
  names.reserve(kGrammars.size());
  for (const Grammar& grammar : kGrammars) names.push_back(grammar.name);
  MethodOptions options;
  kGrammars[reader.name(names)].read(reader, options);
  read_feedback(reader, options);
  options.exchange = static_cast<Exchange>(
      reader.word("exchange", {kExchangeNames.begin(), kExchangeNames.end()}));
  return options;
}

}  // namespace

Method::Method(std::string_view text) {
  text_ = OptionReader::read(text, [&](OptionReader& reader) { options_ = read_options(reader); });
}

Method Method::exact() const { return over_same_exchange("dense", *this); }

// Sent exact, a small model's vectors alone would keep `tight` from 30 times fewer bytes.
Method Method::for_vectors() const {
  return is_tight(options_) ? over_same_exchange("hadamard:bits=4", *this) : exact();
}

Method Method::without_feedback() const {
  if (!options_.feedback) return *this;
  // The canonical spelling names feedback wherever it is on.
  constexpr std::string_view kOn = "feedback=on";
  return Method(std::string(text_).replace(text_.find(kOn), kOn.size(), "feedback=off"));
}

bool Method::needs_shape() const {
  if (is_tight(options_)) return false;  // It has a route for tensors without one.
  return options_.family == Family::kSpectral || options_.family == Family::kLowRank;
}

bool Method::codes_like(const Method& other) const {
  MethodOptions theirs = other.options_;
  theirs.exchange = options_.exchange;
  return theirs == options_;
}

}  // namespace atomo
