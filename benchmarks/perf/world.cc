#include "perf/world.h"

#include <unistd.h>

#include <algorithm>
#include <array>

#include "core/text.h"

namespace atomo::perf {

Group World::split(int colour) {
  Group group;
  group.colour = colour;
  const std::vector<int> colours = all_gather(colour);
  for (int other = 0; other < size(); ++other) {
    if (other == rank()) group.rank = group.size();
    if (colours[other] == colour) group.members.push_back(other);
  }
  return group;
}

void World::fail_together(FunctionRef<void()> step) {
  // A failure travels as one letter for the exception's type, and then its message.
  constexpr char kInvalidArgument = 'A';
  constexpr char kOtherError = 'E';
  std::string own;
  try {
    step();
  } catch (const InvalidArgument& error) {
    own = concat(kInvalidArgument, error.what());
  } catch (const std::exception& error) {
    own = concat(kOtherError, error.what());
  }
  const std::vector<std::string> failures = all_gather_bytes(own);
  for (int other = 0; other < size(); ++other) {
    const std::string& failure = failures[other];
    if (failure.empty()) continue;
    const bool on_all = std::count(failures.begin(), failures.end(), failure) == size();
    const std::string message = concat(on_all ? "" : concat("on rank ", other, ", "), &failure[1]);
    if (failure[0] == kInvalidArgument) throw InvalidArgument(message);
    throw std::runtime_error(message);
  }
}

std::string host_name() {
  std::array<char, 256> name = {};
  gethostname(name.data(), name.size() - 1);
  return name.data();
}

}  // namespace atomo::perf
