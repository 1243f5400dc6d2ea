#pragma once

#include <string>

#include "atomo/error.h"
#include "collective/link.h"

namespace atomo {

/// All ranks throw this together, with nothing in flight.
class Disagreement : public CommunicationError {
 public:
  using CommunicationError::CommunicationError;
};

/// All ranks call this, once each has seen the difference. It throws Disagreement on all of them.
[[noreturn]] void throw_together(Link& link, const std::string& message);

/// Describes what a rank is about to do, in lines of the form "what: value".
class CallSignature {
 public:
  explicit CallSignature(std::string text);

  /// Unless all ranks have the same signature, throws Disagreement on each of them, naming the
  /// first difference. Blocks the host, and allocates only on a difference.
  void require_agreement(Link& link) const;

 private:
  std::string text_;
  uint64_t hash_;
};

/// Compares a call that keeps no CallSignature, and throws Disagreement as that does. `describe`
/// puts the facts in words, if they differ. One rank may call this where another compares a
/// CallSignature.
void require_same_facts(Link& link, const char* operation, std::span<const int64_t> facts,
                        FunctionRef<std::string()> describe);

}  // namespace atomo
