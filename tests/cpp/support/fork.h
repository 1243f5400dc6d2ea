#pragma once

#include <sys/wait.h>
#include <unistd.h>

namespace atomo::test {

/// False too if the child crashes, or hangs for half a minute.
template <class Check>
bool holds_in_a_forked_child(const Check& check) {
  const pid_t child = fork();
  if (child == 0) {
    alarm(30);
    _exit(check() ? 0 : 1);
  }
  int status = -1;
  if (child > 0) waitpid(child, &status, 0);
  return status == 0;
}

}  // namespace atomo::test
