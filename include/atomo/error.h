#pragma once

#include <stdexcept>

namespace atomo {

/// A bad method, argument or payload. Nothing has been changed, and the caller may try again.
class InvalidArgument : public std::invalid_argument {
 public:
  using std::invalid_argument::invalid_argument;
};

/// A peer or a link failed, after which the group cannot be used again; or the ranks disagree.
class CommunicationError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace atomo
