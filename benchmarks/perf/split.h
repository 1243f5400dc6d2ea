#pragma once

namespace atomo::perf {

/// The rule by which NCCL_TESTS_SPLIT or NCCL_TESTS_SPLIT_MASK divides the ranks into groups.
class Split {
 public:
  /// Throws InvalidArgument.
  static Split from_environment();

  /// Ranks of the same colour form a group.
  int colour(int rank) const;

 private:
  char operation_ = '&';
  int operand_ = 0;
};

}  // namespace atomo::perf
