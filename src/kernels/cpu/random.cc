#include "kernels/cpu/random.h"

#include <array>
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

  template <class Sink>
  void run(int64_t first, const Sink& sink) const {
    for (int64_t i = 0; i < kNoiseRun; i += 4) {
      const PhiloxWords four = philox(words_.key, words_.subsequence, (first + i) / 4);
      for (int k = 0; k < 4; ++k) sink(hn::Set(Wide<uint32_t>(), four.word[k]), i + k);
    }
  }

 private:
  RandomWords words_;
};

#else

// Each of Philox's four words has a vector, with a counter to a lane. Gathering the halves of the
// products exchanges the middle two of every four lanes. Words 2 and 3 are kept in that order, so
// that each half arrives in the order of the word that it joins.
class Generator {
 public:
  explicit Generator(const RandomWords& words) : subsequence_(words.subsequence) {
    keys_[0][0] = broadcast(words.key);
    keys_[0][1] = broadcast(words.key >> 32);
    for (int round = 1; round < kPhiloxRounds; ++round) {
      keys_[round][0] = hn::Add(keys_[round - 1][0], broadcast(kPhiloxKeyStep0));
      keys_[round][1] = hn::Add(keys_[round - 1][1], broadcast(kPhiloxKeyStep1));
    }
  }

  // Calls `sink(words, i)` with each vector of the kNoiseRun words from `first` on.
  template <class Sink>
  HWY_INLINE void run(int64_t first, const Sink& sink) const {
    const uint64_t counter = static_cast<uint64_t>(first) / 4;
    HWY_UNROLL(1)
    for (int i = 0; i < kNoiseRun / 4; i += kChains * kLanes) {
      // The counters of a run differ only in their first word, so the chains share some products.
      V state[kChains][4];
      for (int chain = 0; chain < kChains; ++chain) {
        state[chain][0] =
            hn::Add(hn::LoadU(D(), kOrder.data()), broadcast(counter + i + chain * kLanes));
        state[chain][1] = broadcast(counter >> 32);
        state[chain][2] = broadcast(subsequence_);
        state[chain][3] = broadcast(subsequence_ >> 32);
      }
      HWY_UNROLL(10)
      for (const auto& key : keys_) {
        HWY_UNROLL(4)
        for (auto& word : state) {
          const Product product0 = multiply(word[0], kPhiloxMultiplier0);
          const Product product1 = multiply(word[2], kPhiloxMultiplier1);
          word[0] = hn::Xor3(product1.high, word[1], key[0]);
          word[2] = hn::Xor3(product0.high, word[3], key[1]);
          word[1] = product1.low;
          word[3] = product0.low;
        }
      }
      HWY_UNROLL(4)
      for (int chain = 0; chain < kChains; ++chain)
        transpose(state[chain], 4 * (i + chain * kLanes), sink);
    }
  }

 private:
  using D = Wide<uint32_t>;
  using Pairs = hn::Repartition<uint64_t, D>;
  using V = hn::Vec<D>;

  static constexpr int kLanes = hn::MaxLanes(D());
  // Several independent vectors are in flight, to cover the multiplier's latency.
  static constexpr int kChains = kLanes == 16 ? 2 : 4;
  // With the counters in this order, transposing every four lanes leaves the words in theirs.
  static constexpr auto kOrder = [] {
    std::array<uint32_t, kLanes> order{};
    for (int lane = 0; lane < kLanes; ++lane) order[lane] = lane % 4 * (kLanes / 4) + lane / 4;
    return order;
  }();

  struct Product {
    V high;
    V low;
  };

  static HWY_INLINE V broadcast(uint64_t word) { return hn::Set(D(), static_cast<uint32_t>(word)); }

  static HWY_INLINE Product multiply(V word, uint32_t factor) {
    const hn::Rebind<float, D> d;
    const auto even = hn::BitCast(d, hn::MulEven(word, broadcast(factor)));
    const auto odd = hn::BitCast(d, hn::MulEven(hn::Shuffle2301(word), broadcast(factor)));
    // Highway gathers halves across the whole vector, which takes wide vectors a second shuffle.
#if HWY_TARGET == HWY_AVX2
    const decltype(even) high{_mm256_shuffle_ps(even.raw, odd.raw, _MM_SHUFFLE(3, 1, 3, 1))};
    const decltype(even) low{_mm256_shuffle_ps(even.raw, odd.raw, _MM_SHUFFLE(2, 0, 2, 0))};
#elif HWY_TARGET <= HWY_AVX3
    const decltype(even) high{
        _mm512_maskz_shuffle_ps(0xffff, even.raw, odd.raw, _MM_SHUFFLE(3, 1, 3, 1))};
    const decltype(even) low{
        _mm512_maskz_shuffle_ps(0xffff, even.raw, odd.raw, _MM_SHUFFLE(2, 0, 2, 0))};
#else
    static_assert(kLanes == 4);
    const auto high = hn::ConcatOdd(d, odd, even);
    const auto low = hn::ConcatEven(d, odd, even);
#endif
    return {hn::BitCast(D(), high), hn::BitCast(D(), low)};
  }

  // Hands on each counter's four words side by side. A name gives the lanes that its pairs are
  // from.
  template <class Sink>
  static HWY_INLINE void transpose(const V (&word)[4], int first, const Sink& sink) {
    const Pairs d;
    const auto front01 = hn::BitCast(d, hn::InterleaveLower(D(), word[0], word[1]));
    const auto front23 = hn::BitCast(d, hn::InterleaveUpper(D(), word[0], word[1]));
    const auto back02 = hn::BitCast(d, hn::InterleaveLower(D(), word[2], word[3]));
    const auto back13 = hn::BitCast(d, hn::InterleaveUpper(D(), word[2], word[3]));
    sink(hn::BitCast(D(), hn::InterleaveLower(d, front01, back02)), first);
    sink(hn::BitCast(D(), hn::CombineShiftRightBytes<8>(d, back13, front01)), first + kLanes);
    sink(hn::BitCast(D(), hn::OddEven(back02, front23)), first + 2 * kLanes);
    sink(hn::BitCast(D(), hn::InterleaveUpper(d, front23, back13)), first + 3 * kLanes);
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

HWY_FLATTEN void fill_words(const RandomWords& words, int64_t first, int64_t count, uint32_t* out) {
  const Generator generator(words);
  for (int64_t run = 0; run < count; run += kNoiseRun) {
    generator.run(first + run, [=](auto word, int64_t i)
                                   HWY_ATTR { hn::StoreU(word, Wide<uint32_t>(), out + run + i); });
  }
}

HWY_FLATTEN void fill_noise(const RandomWords& words, int64_t first, int64_t count, uint32_t* out) {
  const Generator generator(words);
  for (int64_t group = 0; group < count; group += kNoiseGroup) {
    generator.run((first + group) / 4, [=](auto word, int64_t i) HWY_ATTR {
      const Wide<uint32_t> d;
      uint32_t* own = out + group + i;
      hn::StoreU(word, d, own);
      hn::StoreU(rotate_left_bytes<1>(word), d, own + kNoiseRun);
      hn::StoreU(rotate_left_bytes<2>(word), d, own + 2 * kNoiseRun);
      hn::StoreU(rotate_left_bytes<3>(word), d, own + 3 * kNoiseRun);
    });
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
