// Each file that offers something to Python has one function here. A binding that may wait for
// another rank or thread releases the GIL.
#pragma once

#include <torch/csrc/utils/pybind.h>

namespace atomo::adapter {

using WithoutGil = pybind11::call_guard<pybind11::gil_scoped_release>;

/// A warning of PyTorch's own kind would be lost on a thread of autograd's, or printed past
/// Python's filters.
inline void warn_in_python(const std::string& message) {
  const pybind11::gil_scoped_acquire gil;
  if (PyErr_WarnEx(PyExc_UserWarning, message.c_str(), 1) != 0) throw pybind11::error_already_set();
}

void bind_backend(pybind11::module_& module);
void bind_codec(pybind11::module_& module);
void bind_collectives(pybind11::module_& module);
void bind_hook(pybind11::module_& module);
void bind_reducer(pybind11::module_& module);
void bind_session(pybind11::module_& module);

}  // namespace atomo::adapter
