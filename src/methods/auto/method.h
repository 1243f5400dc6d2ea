// `auto` lets the reducer's tuner choose a method for each layer. The planner treats it as `dense`.
#pragma once

#include "methods/dense/method.h"

namespace atomo {

struct AutoMethod : DenseMethod {
  static constexpr std::string_view kNames[] = {"auto"};
  static constexpr Estimate kEstimate = Estimate::kChosenByLayer;

  static MethodOptions read(OptionReader& reader) {
    return {.family = Family::kAuto,
            .variance = reader.real("variance", 0.15, {0, 1e6, "a number from 0 to 1e6"})};
  }
  static bool owns(const MethodOptions& options) { return options.family == Family::kAuto; }
  static FeedbackRule feedback_rule(const MethodOptions&) {
    return {false, "auto chooses among methods that keep no state"};
  }

  static std::vector<Example> examples() { return {{"auto", {301}, {48, 16}}}; }
};

}  // namespace atomo
