// What a program that links atomo_communicator_suite defines, beside support/ranks.h.
#pragma once

#include <functional>

#include "atomo/atomo.h"
#include "core/engine.h"

namespace atomo::test {

/// One rank of a group.
class Member {
 public:
  virtual ~Member() = default;

  /// For the memory that this rank's communicators take. It is ordered with their work.
  virtual Engine& engine() = 0;
  virtual Communicator connect(const char* method, CommunicatorOptions options = {}) = 0;
  /// Uses no communicator.
  virtual void wait_for_all() = 0;
};

/// As `on_ranks`.
void on_members(int count, const std::function<void(Member&)>& body);

}  // namespace atomo::test
