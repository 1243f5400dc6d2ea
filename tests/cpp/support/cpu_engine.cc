#include "codec/cpu_engine.h"

#include "support/engine.h"

namespace atomo::test {

std::shared_ptr<Engine> make_test_engine() { return std::make_shared<CpuEngine>(); }

EngineTraits test_engine_traits() { return {.trials = 600, .float64 = true}; }

}  // namespace atomo::test
