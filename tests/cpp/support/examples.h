#pragma once

#include "core/method_lookup.h"

namespace atomo::test {

/// Returns the examples of every method in the list.
inline std::vector<Example> all_examples() {
  std::vector<Example> all;
  AllMethods::for_each([&](auto method) {
    for (const Example& example : method.examples()) all.push_back(example);
  });
  return all;
}

}  // namespace atomo::test
