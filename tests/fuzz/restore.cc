// The native half of loading a checkpoint. Whatever it is handed, the next steps are safe. If the
// Python half would have let it through, they are finite too, and what fitted is saved unchanged.
//
// An input is a Recipe, then `auto`'s choice up to a zero byte, then bytes that fill the tensors.
#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>

#include "atomo/error.h"
#include "codec/cpu_engine.h"
#include "reducer/reducer.h"
#include "target.h"
#include "transport/local.h"

namespace atomo::fuzz {
namespace {

constexpr std::array kMethods = {"lowrank:rank=2",
                                 "lowrank:rank=3,bits=32,exchange=scatter",
                                 "tight",
                                 "hadamard:feedback=on",
                                 "qsgd:feedback=on,exchange=scatter",
                                 "qsgd:feedback=on,coding=elias,exchange=server",
                                 "qsgd",
                                 "auto"};

struct Recipe {
  uint64_t step;
  float loss_scale;
  uint8_t method;
  uint8_t dtype;
  uint8_t rows;
  uint8_t columns;
  uint8_t steps_before;
  uint8_t other_dtype;  // If odd, the residual is not in the dtype that the layer keeps.
  int8_t more_values;
  int8_t more_warm;
};

// As it would be in a file: `pattern`, over and over.
void fill(std::span<std::byte> bytes, std::string_view pattern) {
  for (size_t i = 0; i < bytes.size() && !pattern.empty(); ++i) {
    bytes[i] = static_cast<std::byte>(pattern[i % pattern.size()]);
  }
}

bool all_finite(std::span<const std::byte> bytes, DType dtype) {
  constexpr std::array<uint16_t, 4> kExponents = {0x7f80, 0x7c00, 0x7f80, 0x7ff0};
  const uint16_t exponent = kExponents.at(static_cast<size_t>(dtype));
  for (size_t end = size_of(dtype); end <= bytes.size(); end += size_of(dtype)) {
    uint16_t top = 0;
    std::memcpy(&top, &bytes[end - 2], sizeof(top));
    if ((top & exponent) == exponent) return false;
  }
  return true;
}

SavedResidual saved_for(const ParameterSpec& spec, const Recipe& recipe, std::string_view pattern) {
  int64_t warm = 0;
  for (const Piece& piece :
       route_for(Collective::kAllReduce, spec.method, spec.dtype, spec.shape, 1).pieces) {
    warm += round_up<int64_t>(piece.warm_floats(), 4);
  }
  const bool wide = (spec.dtype == DType::kFloat64) != (recipe.other_dtype % 2 == 1);
  SavedResidual saved = {wide ? DType::kFloat64 : DType::kFloat32, {}, {}, recipe.loss_scale};
  const int64_t values = std::max<int64_t>(count_entries(spec.shape) + recipe.more_values, 0);
  saved.values.resize(count_bytes(saved.dtype, {values}));
  saved.warm.resize(std::max<int64_t>(warm + recipe.more_warm, 0));
  fill(saved.values, pattern.substr(pattern.size() / 2));
  fill(std::as_writable_bytes(std::span(saved.warm)), pattern.substr(0, pattern.size() / 2));
  return saved;
}

// Not the same bits: a scatter's owner adds zero, which turns -0 into 0.
template <class T>
bool same_numbers(const SavedResidual& a, const SavedResidual& b) {
  const std::span first(reinterpret_cast<const T*>(a.values.data()), a.values.size() / sizeof(T));
  return std::equal(first.begin(), first.end(), reinterpret_cast<const T*>(b.values.data()));
}

// What python/atomo/_core/checkpoint.py asks of it.
bool is_sound(const SavedResidual& saved) {
  return all_finite(saved.values, saved.dtype) && std::isnormal(saved.loss_scale) &&
         saved.loss_scale > 0 && std::all_of(saved.warm.begin(), saved.warm.end(), [](float v) {
           return std::abs(v) <= 2;
         });
}

void check(const Recipe& recipe, const std::optional<Method>& chosen, std::string_view pattern) {
  const ParameterSpec spec = {"layer",
                              {recipe.rows % 48, recipe.columns % 48},
                              static_cast<DType>(recipe.dtype % 4),
                              Method(kMethods.at(recipe.method % kMethods.size()))};
  ParameterTable table;
  const Slot slot = {table.add(spec), 0};
  Reducer reducer(table, std::make_shared<CpuEngine>(), std::move(make_local_transports(1)[0]), {});
  std::vector<std::byte> bucket(count_bytes(spec.dtype, spec.shape));
  const auto step = [&](std::string_view gradient) {
    fill(bucket, gradient);
    reducer.all_reduce({&slot, 1}, bucket.data(), bucket.data(), Combine::mean(1));
    return all_finite(bucket, spec.dtype);
  };
  constexpr std::string_view kGradient = "\x3c\xb9\x3e\x38\xbd\x3f\xbb";
  for (int i = 0; i < recipe.steps_before % 3; ++i) step(kGradient);

  const auto saved = std::make_shared<SavedResidual>(saved_for(spec, recipe, pattern));
  table.restore(slot.parameter, {recipe.step, chosen, saved});
  // A gradient that is all zero leaves the residual waiting.
  bool finite = step({"\0", 1});
  const auto kept = reducer.save_residual(slot.parameter);
  if (kept && is_sound(*saved) && saved->loss_scale == 1 && kept->dtype == saved->dtype) {
    SavedResidual expected = *saved;
    if (kept->values.size() != saved->values.size()) {
      expected.values.assign(kept->values.size(), std::byte{0});
    }
    const auto same = kept->dtype == DType::kFloat64 ? same_numbers<double> : same_numbers<float>;
    require(same(*kept, expected), "a residual is kept whole if it fits, and else starts at zero");
  }
  finite &= step(kGradient);
  finite &= step(kGradient);
  require(finite || !is_sound(*saved), "finite gradients stay finite after a sound checkpoint");
  require(table.progress(slot.parameter).step == recipe.step + 3, "the count of steps goes on");
}

}  // namespace
}  // namespace atomo::fuzz

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  atomo::fuzz::Recipe recipe{};
  if (size < sizeof(recipe)) return 0;
  std::memcpy(&recipe, data, sizeof(recipe));
  const std::string_view rest(reinterpret_cast<const char*>(data) + sizeof(recipe),
                              size - sizeof(recipe));
  const std::string_view text = rest.substr(0, rest.find('\0'));
  std::optional<atomo::Method> chosen;
  try {
    if (!text.empty()) chosen.emplace(text);
  } catch (const atomo::InvalidArgument&) {
  }
  atomo::fuzz::check(recipe, chosen, rest.substr(std::min(text.size() + 1, rest.size())));
  return 0;
}
