#pragma once

#include <ATen/core/ivalue.h>

#include <functional>
#include <memory>

#include "codec/cpu_engine.h"
#include "reducer/reducer.h"
#include "reducer/worker.h"

namespace atomo::adapter {

using FuturePtr = c10::intrusive_ptr<c10::ivalue::Future>;

/// A reducer as PyTorch code uses it: calls return a future at once, and run in order, beside the
/// caller. One thread at a time submits.
class Session {
 public:
  using Job = std::function<void(Reducer&)>;

  explicit Session(ReducerOptions options) : options_(options) {}
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  ~Session();

  void connect_host(std::shared_ptr<Transport> transport);
  bool connected() const { return host_reducer_ != nullptr; }
  Ledger& ledger() { return ledger_; }

  /// Runs `job` with the reducer for the tensor's device. The future then holds `result`, or the
  /// job's error. The job keeps alive all that it touches.
  FuturePtr submit(const at::Tensor& tensor, c10::IValue result, Job job);

 private:
  ReducerOptions options_;
  Ledger ledger_;
  std::shared_ptr<CpuEngine> host_engine_ = std::make_shared<CpuEngine>();
  std::unique_ptr<Reducer> host_reducer_;
  std::unique_ptr<Worker> worker_;
};

}  // namespace atomo::adapter
