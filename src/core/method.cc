#include "atomo/method.h"

#include "core/exchange_names.h"
#include "core/method_lookup.h"

namespace atomo {
namespace {

bool read_feedback(OptionReader& reader, const FeedbackRule& rule) {
  const bool on = rule.on_by_default ? reader.word("feedback", {"on", "off"}, true) == 0
                                     : reader.word("feedback", {"off", "on"}) == 1;
  if (on && !rule.refusal.empty()) refuse("feedback must be off, since ", rule.refusal);
  return on;
}

MethodOptions read_options(OptionReader& reader) {
  std::optional<MethodOptions> options;
  std::vector<std::string_view> names;
  AllMethods::for_each([&](auto method) {
    for (const std::string_view name : method.kNames) {
      names.push_back(name);
      if (name != reader.name()) continue;
      options = method.read(reader);
      options->feedback = read_feedback(reader, method.feedback_rule(*options));
    }
  });
  if (!options) {
    refuse("unknown name ", quote(reader.name()),
           "; the form is name[:key=value,...], and the valid names are ",
           list_choices(names, reader.name()));
  }
  options->exchange = static_cast<Exchange>(
      reader.word("exchange", {kExchangeNames.begin(), kExchangeNames.end()}));
  return *options;
}

}  // namespace

Method::Method(std::string_view text) {
  try {
    OptionReader reader(text);
    options_ = read_options(reader);
    text_ = reader.finish();
  } catch (const InvalidArgument& fault) {
    refuse("bad method ", quote(text), ": ", fault.what());
  }
}

Method Method::exact() const { return over_same_exchange("dense", *this); }

Method Method::for_vectors() const {
  return over_same_exchange(ask_method(options_, [](auto own) { return own.kForVectors; }), *this);
}

Method Method::without_feedback() const {
  if (!options_.feedback) return *this;
  // The canonical spelling names feedback wherever it is on.
  constexpr std::string_view kOn = "feedback=on";
  return Method(std::string(text_).replace(text_.find(kOn), kOn.size(), "feedback=off"));
}

bool Method::needs_shape() const {
  return ask_method(options_, [](auto own) { return own.kNeedsShape; });
}

bool Method::codes_like(const Method& other) const {
  MethodOptions theirs = other.options_;
  theirs.exchange = options_.exchange;
  return theirs == options_;
}

bool mixes_entries(const Method& method) {
  // A flat layer gets a method's substitute, if it has one.
  const Method for_flat = method_for_layer(method, {1});
  return is_auto(method) || ask_method(for_flat.options(), []<class Own>(Own) {
           return HasRowGrid<typename Own::Layout>;
         });
}

Method over_same_exchange(std::string_view text, const Method& other) {
  return Method(concat(text, ",exchange=", name_of(other.options().exchange)));
}

Method method_for_layer(const Method& method, const Shape& shape, Codings codings) {
  if (count_entries(shape) == 0) return method;
  const std::string_view substitute = ask_method(
      method.options(), [&](auto own) { return own.substitute(method.options(), shape, codings); });
  return substitute.empty() ? method : over_same_exchange(substitute, method);
}

}  // namespace atomo
