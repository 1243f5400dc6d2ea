// Communicator::save_state, load_state and end_step.
#include <gtest/gtest.h>

#include <cstring>
#include <limits>

#include "communicator/group.h"
#include "core/hash.h"
#include "support/memory.h"

namespace atomo::test {
namespace {

using testing::IsSubstring;

constexpr const char* kMethod = "lowrank:rank=1";
constexpr int64_t kEntries = int64_t{24} * 20;

Bytes reduce(Member& member, Communicator& communicator, const char* key, Op op,
             const Values& values) {
  Memory memory(member.engine(), kEntries * sizeof(float));
  memory.write(to_bytes(values, DType::kFloat32));
  const std::vector<Tensor> list = {{memory.data(), DType::kFloat32, {24, 20}}};
  communicator.set_key(key);
  communicator.all_reduce(list, list, op);
  return memory.read();
}

// One list serves two operations, with a residual for each, and another looks just like it.
std::vector<Bytes> step(Member& member, Communicator& communicator, int index) {
  const auto gradient = [&](int which) {
    return noise(kEntries, 100 * index + 10 * which + communicator.rank());
  };
  return {reduce(member, communicator, "first", Op::kMean, gradient(0)),
          reduce(member, communicator, "first", Op::kSum, gradient(1)),
          reduce(member, communicator, "second", Op::kMean, gradient(2))};
}

TEST(SavedState, ResumesToTheSameBits) {
  on_members(2, [](Member& member) {
    Bytes saved;
    std::vector<Bytes> expected;
    {
      Communicator original = member.connect(kMethod, {.seed = 5});
      for (const int index : {0, 1}) step(member, original, index);
      saved = original.save_state();
      step(member, original, 2);
      expected = step(member, original, 3);
    }
    Communicator resumed = member.connect(kMethod);
    step(member, resumed, 2);
    EXPECT_FALSE(step(member, resumed, 3) == expected);
    resumed.load_state(saved);
    EXPECT_TRUE(resumed.save_state() == saved);
    step(member, resumed, 2);
    EXPECT_TRUE(step(member, resumed, 3) == expected);
  });
}

Bytes with_word(Bytes saved, size_t index, uint64_t word) {
  std::memcpy(&saved[8 * index], &word, sizeof(word));
  const uint64_t checksum = hash_bytes(std::span(saved).first(saved.size() - 8));
  std::memcpy(&saved[saved.size() - 8], &checksum, sizeof(checksum));
  return saved;
}

TEST(SavedState, WhatDoesNotFitIsRefusedAndChangesNothing) {
  on_members(2, [](Member& member) {
    const Bytes for_qsgd = member.connect("qsgd").save_state();
    Communicator communicator = member.connect(kMethod);
    step(member, communicator, 0);
    const Bytes saved = communicator.save_state();
    const auto expect = [&](const char* words, const Bytes& bytes) {
      EXPECT_PRED_FORMAT2(IsSubstring, words,
                          message_of<InvalidArgument>([&] { communicator.load_state(bytes); }));
    };
    expect("0 bytes are not from", {});
    expect("checksum", Bytes(saved.begin(), saved.end() - 1));
    expect("format version 3, and this Atomo reads 1 to 2", with_word(saved, 1, 3));
    expect("residuals of rank 7 of 2", with_word(saved, 3, 7));
    expect("a length is 1000000", with_word(saved, 5, 1000000));
    Bytes stray = saved;
    stray[stray.size() - 36] = std::byte{9};  // This is the last list's only number.
    expect("a key's list is not of its 2 tensors", with_word(stray, 1, 2));
    expect("for qsgd", for_qsgd);
    EXPECT_TRUE(communicator.save_state() == saved);
  });
}

TEST(SavedState, OfFormatOneOpensWhole) {
  on_members(2, [](Member& member) {
    Communicator communicator = member.connect(kMethod);
    step(member, communicator, 0);
    const Bytes saved = communicator.save_state();
    const std::vector<Bytes> expected = step(member, communicator, 1);
    // Format 1 lacks the last two parts. Two counts and a length come before the first key's name.
    const auto name = std::ranges::search(saved, std::as_bytes(std::span("first", 5))).begin();
    communicator.load_state(with_word(Bytes(saved.begin(), name - 16), 1, 1));
    EXPECT_TRUE(step(member, communicator, 1) == expected);
  });
}

Values sum_of(Member& member, Communicator& communicator, bool as_list, const Shape& shape,
              const Values& values) {
  Memory memory(member.engine(), values.size() * sizeof(float));
  memory.write(to_bytes(values, DType::kFloat32));
  const std::vector<Tensor> list = {{memory.data(), DType::kFloat32, shape}};
  communicator.set_key(as_list ? "list" : "single");
  as_list ? communicator.all_reduce(list, list) : communicator.all_reduce(list[0], list[0]);
  return from_bytes(memory.read(), DType::kFloat32);
}

TEST(SavedState, OfAnotherMethodGoesOnWithItsResidualsIfAsked) {
  on_members(2, [](Member& member) {
    for (const bool as_list : {false, true}) {
      Values owed(kEntries);
      Bytes saved;
      // Returns how much is still owed after a step by the method.
      const auto resume = [&](const char* method, int steps) {
        Communicator communicator = member.connect(method);
        if (!saved.empty()) communicator.load_state(saved, {.allow_method_change = true});
        for (int index = 0; index < steps; ++index) {
          const Values own = noise(kEntries, communicator.rank());
          add_to(owed, sum_of(member, communicator, as_list, {24, 20}, own), -1);
          for (const int rank : {0, 1}) add_to(owed, noise(kEntries, rank));
        }
        saved = communicator.save_state();
        EXPECT_EQ(communicator.stats().layers.size(), 1U);
        return max_magnitude(owed);
      };
      EXPECT_GT(resume(kMethod, 2), 1);
      EXPECT_GT(resume("hadamard:bits=1,feedback=on", 1), 1);
      resume("terngrad", 0);
      EXPECT_LT(resume("dense", 2), 1e-4);
    }
  });
}

TEST(Keys, FreeTheResidualsOfOldShapesAndKeepThoseThatTakeTurns) {
  on_members(2, [](Member& member) {
    for (const bool as_list : {false, true}) {
      Communicator communicator = member.connect(kMethod);
      const auto sum = [&](int64_t rows, double size) {
        return max_magnitude(
            sum_of(member, communicator, as_list, {rows, 20}, scaled(noise(rows * 20, 1), size)));
      };
      sum(100, 1000);
      sum(101, 1000);
      EXPECT_GT(sum(100, 1), 100);
      for (int call = 0; call < 8; ++call) sum(102, 1);
      EXPECT_LT(communicator.save_state().size(), size_t{2} * 102 * 20 * sizeof(float));
      EXPECT_LT(std::max(sum(100, 1), sum(101, 1)), 10);
    }
  });
}

TEST(Keys, KeepEveryResidualOfALongStepAcrossAResume) {
  on_members(2, [](Member& member) {
    for (const bool as_list : {false, true}) {
      Communicator communicator = member.connect(kMethod);
      const auto sum = [&](int64_t rows, double size) {
        return max_magnitude(
            sum_of(member, communicator, as_list, {rows, 20}, scaled(noise(rows * 20, 1), size)));
      };
      for (int index = 0; index < 3; ++index) {
        for (int64_t rows = 20; rows < (as_list ? 50 : 32); ++rows) {
          EXPECT_GT(sum(rows, index == 0 ? 1000 : 1), 100) << index << ", " << rows;
        }
        communicator.load_state(communicator.save_state());
      }
      // Restored shapes that never come again are freed too.
      for (int call = 0; call < 60; ++call) sum(60, 1);
      EXPECT_LT(communicator.save_state().size(), size_t{4} * 60 * 20 * sizeof(float));
    }
  });
}

TEST(EndStep, KeepsAnOverflowFromUndoingTheStepBeforeIt) {
  on_members(2, [](Member& member) {
    const auto second_mean = [&](bool overflow, bool ends_step) {
      Communicator communicator = member.connect(kMethod);
      const Values gradient = noise(kEntries, communicator.rank());
      reduce(member, communicator, "first", Op::kMean, gradient);
      if (ends_step) communicator.end_step();
      const double other = overflow ? std::numeric_limits<double>::infinity() : 1;
      reduce(member, communicator, "second", Op::kMean, Values(kEntries, other));
      return reduce(member, communicator, "first", Op::kMean, gradient);
    };
    const Bytes undisturbed = second_mean(false, false);
    EXPECT_TRUE(second_mean(true, true) == undisturbed);
    EXPECT_FALSE(second_mean(true, false) == undisturbed);
  });
}

}  // namespace
}  // namespace atomo::test
