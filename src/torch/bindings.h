// Each file that offers something to Python has one function here. A binding that may wait for
// another rank or thread releases the GIL.
#pragma once

#include <torch/csrc/utils/pybind.h>

#include "atomo/stats.h"

namespace atomo::adapter {

void bind_codec(pybind11::module_& module);
void bind_collectives(pybind11::module_& module);
void bind_hook(pybind11::module_& module);

pybind11::dict to_python(const Stats& stats);

}  // namespace atomo::adapter
