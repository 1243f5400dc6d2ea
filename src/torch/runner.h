#pragma once

#include <ATen/core/ivalue.h>

#include <functional>
#include <memory>

#include "reducer/reducer.h"

namespace atomo::adapter {

using FuturePtr = c10::intrusive_ptr<c10::ivalue::Future>;

/// Runs one device's reducer beside the caller, in the order of the calls. Destroying it waits for
/// what was started.
class Runner {
 public:
  using Job = std::function<void(Reducer&)>;

  virtual ~Runner() = default;
  /// As Session::submit.
  virtual FuturePtr submit(const at::Tensor& tensor, c10::IValue result, Job job) = 0;
  /// Runs a job that sends nothing, after those submitted, and waits for it.
  virtual void visit(const Job& job) = 0;
  /// Brings the parameter table's variances up to date.
  virtual void read_errors() = 0;
};

/// On a worker thread.
std::unique_ptr<Runner> make_host_runner(ParameterTable& table,
                                         std::shared_ptr<Transport> transport,
                                         ReducerOptions options);

/// On a side stream, queued from the caller's thread.
std::unique_ptr<Runner> make_stream_runner(c10::Device device, ParameterTable& table,
                                           std::shared_ptr<Transport> transport,
                                           ReducerOptions options);

}  // namespace atomo::adapter
