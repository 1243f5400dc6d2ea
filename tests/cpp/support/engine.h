// What a program that links atomo_codec_suite defines.
#pragma once

#include <memory>

#include "core/engine.h"

namespace atomo::test {

/// Null skips the suite: there is no device.
std::shared_ptr<Engine> make_test_engine();

struct EngineTraits {
  int trials;  ///< Draws in each statistical test, 24 or more. The thresholds follow from it.
  bool float64;
};

EngineTraits test_engine_traits();

}  // namespace atomo::test
