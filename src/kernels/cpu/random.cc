#include "kernels/cpu/random.h"

#include <bit>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/random.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace {

#if HWY_TARGET == HWY_SCALAR

// One lane cannot be split into halves, as the vector form needs.
class Generator {
 public:
  explicit Generator(const RandomWords& words) : words_(words) {}

  void fill_run(int64_t first, uint32_t* out) const {
    for (int64_t i = 0; i < kNoiseRun; i += 4) {
      const PhiloxWords four = philox(words_.key, words_.subsequence, (first + i) / 4);
      memcpy(out + i, four.word, sizeof(four.word));
    }
  }

 private:
  RandomWords words_;
};

#else

// Each of Philox's four words lives in the low half of a 64-bit lane, whose high half is ignored.
// A product's low word is then already in place, and a round needs no shuffle.
class Generator {
 public:
  explicit Generator(const RandomWords& words) : subsequence_(words.subsequence) {
    for (uint64_t round = 0; round < kPhiloxRounds; ++round) {
      keys_[round][0] = hn::Set(D(), words.key + round * kPhiloxKeyStep0);
      keys_[round][1] = hn::Set(D(), (words.key >> 32) + round * kPhiloxKeyStep1);
    }
  }

  HWY_INLINE void fill_run(int64_t first, uint32_t* out) const {
    const D d;
    const auto lanes = static_cast<int64_t>(hn::Lanes(d));
    for (int64_t i = 0; i < kNoiseRun / 4; i += kChains * lanes) {
      V state[kChains][4];
      for (int chain = 0; chain < kChains; ++chain) {
        const V counter = hn::Add(hn::Iota(d, 0), hn::Set(d, first / 4 + i + chain * lanes));
        state[chain][0] = counter;
        state[chain][1] = hn::ShiftRight<32>(counter);
        state[chain][2] = hn::Set(d, subsequence_);
        state[chain][3] = hn::Set(d, subsequence_ >> 32);
      }
      for (const auto& key : keys_) {
        HWY_UNROLL(4)
        for (auto& word : state) {
          const V product0 = multiply(word[0], kPhiloxMultiplier0);
          const V product1 = multiply(word[2], kPhiloxMultiplier1);
          word[0] = hn::Xor(hn::ShiftRight<32>(product1), hn::Xor(word[1], key[0]));
          word[2] = hn::Xor(hn::ShiftRight<32>(product0), hn::Xor(word[3], key[1]));
          word[1] = product1;
          word[3] = product0;
        }
      }
      for (int chain = 0; chain < kChains; ++chain) {
        alignas(64) uint64_t pairs[2 * hn::MaxLanes(d)];
        hn::StoreInterleaved2(join(state[chain][0], state[chain][1]),
                              join(state[chain][2], state[chain][3]), d, pairs);
        for (int64_t half = 0; half < 2; ++half) {
          hn::StoreU(hn::BitCast(Halves(), hn::Load(d, pairs + half * lanes)), Halves(),
                     out + 4 * (i + chain * lanes) + 2 * half * lanes);
        }
      }
    }
  }

 private:
  using D = Wide<uint64_t>;
  using Halves = hn::Repartition<uint32_t, D>;
  using V = hn::Vec<D>;

  // Several independent counters are in flight, to cover the multiplier's latency.
  static constexpr int kChains = 2;

  static HWY_INLINE V multiply(V word, uint32_t factor) {
    return hn::MulEven(hn::BitCast(Halves(), word), hn::Set(Halves(), factor));
  }
  static HWY_INLINE V join(V low, V high) {
    return hn::BitCast(D(), hn::OddEven(hn::BitCast(Halves(), hn::ShiftLeft<32>(high)),
                                        hn::BitCast(Halves(), low)));
  }

  V keys_[kPhiloxRounds][2];
  uint64_t subsequence_;
};

#endif

template <int kBytes, class V>
HWY_INLINE V rotate_left_bytes(V words) {
#if HWY_TARGET == HWY_SCALAR
  return hn::RotateRight<32 - 8 * kBytes>(words);
#else
  // This takes one byte shuffle, where a rotation takes three instructions before AVX-512.
  constexpr uint32_t kOrder = std::rotl(0x03020100U, 8 * kBytes);
  alignas(16) static constexpr uint32_t kOrders[4] = {kOrder, kOrder + 0x04040404,
                                                      kOrder + 0x08080808, kOrder + 0x0c0c0c0c};
  return hn::TableLookupBytes(words, hn::LoadDup128(hn::DFromV<V>(), kOrders));
#endif
}

void fill_words(const RandomWords& words, int64_t first, int64_t count, uint32_t* out) {
  const Generator generator(words);
  for (int64_t i = 0; i < count; i += kNoiseRun) generator.fill_run(first + i, out + i);
}

void fill_noise(const RandomWords& words, int64_t first, int64_t count, uint32_t* out) {
  const Generator generator(words);
  const Wide<uint32_t> d;
  for (int64_t group = 0; group < count; group += kNoiseGroup) {
    uint32_t* run = out + group;
    generator.fill_run((first + group) / 4, run);
    for (size_t i = 0; i < kNoiseRun; i += hn::Lanes(d)) {
      const auto word = hn::LoadU(d, run + i);
      hn::StoreU(rotate_left_bytes<1>(word), d, run + i + kNoiseRun);
      hn::StoreU(rotate_left_bytes<2>(word), d, run + i + 2 * kNoiseRun);
      hn::StoreU(rotate_left_bytes<3>(word), d, run + i + 3 * kNoiseRun);
    }
  }
}

}  // namespace

const RandomKernels* random_table() {
  static constexpr RandomKernels kTable = {fill_words, fill_noise};
  return &kTable;
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(random_table);

const RandomKernels& random_kernels() { return *HWY_DYNAMIC_DISPATCH(random_table)(); }

}  // namespace atomo::cpu
#endif
