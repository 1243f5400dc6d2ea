// Finds the method that a set of options belongs to, and answers questions from its traits.
#pragma once

#include <optional>
#include <variant>

#include "core/text.h"

// tests/new_method builds the layers with a list of its own, by defining this macro.
#ifdef ATOMO_METHOD_LIST
#include ATOMO_METHOD_LIST
#else
#include "methods/all.h"
#endif

namespace atomo {

/// Appends the layouts of a MethodList to a variant. Methods that share a layout add it once.
template <class Variant, class List>
struct WithLayouts {
  using Type = Variant;
};
template <class... Layouts, class First, class... Rest>
struct WithLayouts<std::variant<Layouts...>, MethodList<First, Rest...>>
    : WithLayouts<std::conditional_t<(std::same_as<Layouts, typename First::Layout> || ...),
                                     std::variant<Layouts...>,
                                     std::variant<Layouts..., typename First::Layout>>,
                  MethodList<Rest...>> {};

using Layout = WithLayouts<std::variant<DenseLayout>, AllMethods>::Type;

/// Returns `ask(Method())` for the method that owns the options.
template <class Ask>
auto ask_method(const MethodOptions& options, const Ask& ask) {
  std::optional<decltype(ask(DenseMethod()))> answer;
  AllMethods::for_each([&](auto method) {
    if (!answer && method.owns(options)) answer = ask(method);
  });
  if (!answer) refuse("no method owns the options of family ", static_cast<int>(options.family));
  return *answer;
}

inline Estimate estimate_of(const Method& method) {
  return ask_method(method.options(), [](auto own) { return own.kEstimate; });
}
inline bool is_exact(const Method& method) { return estimate_of(method) == Estimate::kExact; }
inline bool is_auto(const Method& method) {
  return estimate_of(method) == Estimate::kChosenByLayer;
}

/// Returns true if one inf or NaN makes every entry of its piece decode to NaN.
inline bool non_finite_flags_piece(const Method& method) {
  return ask_method(method.options(), [](auto own) { return own.kNonFiniteFlagsPiece; });
}

/// Returns true if the method may mix neighbouring entries, in some layers or in all. It can then
/// keep one row's noise out of the next only where a layer's shape shows the rows.
bool mixes_entries(const Method& method);

/// Parses `text`, and gives it the `exchange` of `other`.
Method over_same_exchange(std::string_view text, const Method& other);

/// Returns the method itself, or its substitute for a layer of this shape.
Method method_for_layer(const Method& method, const Shape& shape, Codings codings = Codings::kOnce);

}  // namespace atomo
