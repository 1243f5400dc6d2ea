#include "torch/session.h"

#include <ATen/Parallel.h>
#include <pybind11/pybind11.h>

#include <optional>

#include "torch/tensors.h"

namespace atomo::adapter {

// Releasing a tensor can take the GIL, so the worker may need it to finish.
Session::~Session() {
  std::optional<pybind11::gil_scoped_release> release;
  if (Py_IsInitialized() != 0 && PyGILState_Check() != 0) release.emplace();
  worker_.reset();
  host_reducer_.reset();
}

void Session::connect_host(std::shared_ptr<Transport> transport) {
  host_reducer_ = std::make_unique<Reducer>(ledger_, host_engine_, std::move(transport), options_);
  worker_ = std::make_unique<Worker>();
}

FuturePtr Session::submit(const at::Tensor& tensor, c10::IValue result, Job job) {
  require_supported_device(tensor);
  TORCH_INTERNAL_ASSERT(connected());
  auto future = c10::make_intrusive<c10::ivalue::Future>(result.type());
  worker_->post([this, future, result = std::move(result), job = std::move(job),
                 threads = at::get_num_threads()] {
    try {
      const c10::AutoGradMode no_grad(false);
      host_engine_->set_threads(threads);
      job(*host_reducer_);
    } catch (...) {
      future->setError(std::current_exception());
      return;
    }
    future->markCompleted(result);
  });
  return future;
}

}  // namespace atomo::adapter
