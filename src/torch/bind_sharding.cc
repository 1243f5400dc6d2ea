#include "torch/bindings.h"
#include "torch/session.h"
#include "torch/tensors.h"

namespace atomo::adapter {

void bind_sharding(pybind11::module_& module) {
  // FSDP settles on a gradient's dtype only when it reduces it. No job that uses the parameter may
  // be queued.
  module.def("retype", [](Session& session, uint32_t parameter, const at::Tensor& like) {
    ParameterSpec spec = session.ledger().spec(parameter);
    spec.dtype = dtype_of(like);
    session.ledger().replace(parameter, std::move(spec));
  });
}

}  // namespace atomo::adapter
