#pragma once

#include <utility>

namespace atomo {

template <class Signature>
class FunctionRef;

/// This borrows a callable, which must outlive it. Unlike std::function, it never allocates.
template <class Result, class... Arguments>
class FunctionRef<Result(Arguments...)> {
 public:
  template <class Function>
  FunctionRef(const Function& function)
      : function_(&function), call_([](const void* borrowed, Arguments... arguments) -> Result {
          return (*static_cast<const Function*>(borrowed))(std::forward<Arguments>(arguments)...);
        }) {}

  Result operator()(Arguments... arguments) const {
    return call_(function_, std::forward<Arguments>(arguments)...);
  }

 private:
  const void* function_;
  Result (*call_)(const void*, Arguments...);
};

}  // namespace atomo
