// A stand-in for NCCL, behind the real nccl.h and on the CUDA shim's streams. Ranks are threads.
//
// - Nothing moves until a stream reaches the call, which then holds the stream until the peers'
//   streams have reached theirs. Only the calls of one group proceed together.
// - Calls match in order, and must agree in kind and size.
// - Memory and streams must be those of the communicator's device.
// - A non-blocking communicator answers ncclInProgress, takes no other call meanwhile, and has
//   queued nothing until polling has seen it succeed.
// - An aborted communicator frees its streams, and must not be used again.
#pragma once

#include <nccl.h>

#include <memory>
#include <string>

namespace atomo::test {

class NcclClique {
 public:
  /// Rank r is on device r.
  NcclClique(int size, bool blocking);
  ~NcclClique();

  ncclComm_t comm(int rank) const;
  /// From now on nothing moves, and every rank has the asynchronous error ncclRemoteError.
  void cut_links();
  /// The first rule that was broken, or nothing.
  std::string violation() const;

  struct Hub;

 private:
  std::unique_ptr<Hub> hub_;
};

}  // namespace atomo::test
