// Each file that offers something to Python has one function here. A binding that may wait for
// another rank or thread releases the GIL.
#pragma once

#include <torch/csrc/utils/pybind.h>

namespace atomo::adapter {

using WithoutGil = pybind11::call_guard<pybind11::gil_scoped_release>;

void bind_backend(pybind11::module_& module);
void bind_codec(pybind11::module_& module);
void bind_collectives(pybind11::module_& module);
void bind_hook(pybind11::module_& module);
void bind_reducer(pybind11::module_& module);
void bind_session(pybind11::module_& module);

}  // namespace atomo::adapter
