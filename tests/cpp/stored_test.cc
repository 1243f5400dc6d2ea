// The public Codec: payloads that are stored, damaged, or read on another machine.
#include <cmath>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <numbers>

#include "../fuzz/reseal.h"
#include "atomo/atomo.h"
#include "core/layout/header.h"
#include "core/text.h"
#include "support/paper.h"
#include "support/targets.h"

namespace atomo::test {
namespace {

using fuzz::resealed;
using testing::IsSubstring;

struct Case {
  const char* method;
  Shape shape;
  DType dtype = DType::kFloat32;

  Values values() const { return round_to(dtype, noise(count_entries(shape), 1)); }
};

Bytes encode(const Case& own, const Values& values, int threads = 1) {
  Codec codec{Method(own.method)};
  codec.set_threads(threads);
  Bytes bytes = to_bytes(values, own.dtype);
  return codec.encode({bytes.data(), own.dtype, own.shape}, 1);
}

Bytes encode(const Case& own) { return encode(own, own.values()); }

Bytes decode(std::span<const std::byte> payload, int threads = 1) {
  Codec codec(inspect(payload).method, 16 << 20);
  codec.set_threads(threads);
  Bytes out;
  codec.decode(payload, [&](const PayloadInfo& info) {
    out.resize(count_bytes(info.dtype, info.shape));
    return Tensor{out.data(), info.dtype, info.shape};
  });
  return out;
}

std::string refusal(std::span<const std::byte> payload) {
  return message_of<InvalidArgument>([&] { return decode(payload); });
}

template <class T>
void put(Bytes& payload, size_t offset, T value) {
  std::memcpy(&payload.at(offset), &value, sizeof(T));
}

std::vector<Case> small_cases() {
  return {{"dense", {5}, DType::kFloat16},
          {"qsgd:bits=3,block=16", {50}},
          {"qsgd:levels=300", {3, 7}, DType::kFloat64},
          {"qsgd:bits=4,coding=elias", {50}},
          {"lq:q=3", {50}, DType::kBFloat16},
          {"entry:s=5", {50}},
          {"entry:s=5,draw=independent", {50}},
          {"hadamard:bits=3", {50}},
          {"hadamard", {5, 9}},
          {"rows", {7, 5}},
          {"rows:s=3", {7, 5}},
          {"fourier:fraction=0.1", {70}},
          {"fourier:fraction=0.2,bits=3", {70}},
          {"lowrank:rank=2,bits=7", {9, 5}},
          {"tight:bits=3", {40, 41}},
          {"spectral:s=2,bits=3,draw=independent", {7, 5}},
          {"spectral:s=2", {7, 5}},
          {"spectral:s=2,draw=independent", {2, 2, 3, 3}}};
}

// Each has several tasks, tiles or segments.
std::vector<Case> long_cases() {
  return {{"dense", {140001}, DType::kFloat16},
          {"qsgd", {140001}},
          {"qsgd:bits=3,block=1000,norm=l2", {140001}, DType::kBFloat16},
          {"qsgd:levels=500,block=70000,norm=l2", {140001}, DType::kFloat64},
          {"qsgd:levels=200,block=0,norm=l2,coding=elias", {140001}},
          {"lq:q=3,block=77", {140001}},
          {"terngrad", {140001}},
          {"entry", {140001}},
          {"entry:fraction=0.6,draw=independent", {140001}, DType::kFloat64},
          {"hadamard:bits=1", {140001}},
          {"hadamard", {70500}, DType::kFloat64},
          {"hadamard:bits=4", {70500}, DType::kFloat16},
          {"hadamard:bits=6", {70500}},
          {"hadamard:bits=3", {705, 100}},
          {"hadamard:bits=3", {23500, 3}},
          {"fourier", {140001}},
          {"fourier:fraction=0.3,bits=8", {140001}, DType::kFloat16},
          {"lowrank:bits=32", {300, 531}, DType::kFloat64},
          {"lowrank:rank=5,bits=8", {600, 272}},
          {"tight:bits=8", {1500, 96}},
          {"tight:ratio=8,bits=7", {270, 900}, DType::kFloat64},
          {"spectral:bits=8", {2, 270001}},
          {"spectral", {130, 120, 3, 3}},
          {"spectral", {13, 22001}, DType::kBFloat16},
          {"spectral:s=8", {300, 530}}};
}

Family family_of(const Case& own) { return Method(own.method).options().family; }
bool is_spectral(const Case& own) {
  return family_of(own) == Family::kSpectral || family_of(own) == Family::kLowRank;
}

TEST(StoredPayload, DescribesItself) {
  for (const Case& own : small_cases()) {
    const Bytes payload = encode(own);
    const PayloadInfo info = inspect(payload);
    EXPECT_EQ(info.method.str(), Method(own.method).str());
    EXPECT_EQ(info.dtype, own.dtype);
    EXPECT_EQ(info.shape, own.shape);
    EXPECT_LE(payload.size(), Codec(info.method).max_payload_bytes(own.dtype, own.shape));

    Bytes shifted(1);
    shifted.insert(shifted.end(), payload.begin(), payload.end());
    EXPECT_TRUE(decode(std::span(shifted).subspan(1)) == decode(payload));
    EXPECT_EQ(inspect(encode({own.method, {3, 0}})).shape, (Shape{3, 0}));
    EXPECT_TRUE(decode(encode({own.method, {3, 0}})).empty());
  }
}

TEST(StoredPayload, AnyTruncationOrFlippedBitIsRefused) {
  for (const Case& own : {small_cases()[0], small_cases()[3]}) {
    Bytes payload = encode(own);
    for (size_t i = 0; i < payload.size(); ++i) {
      ASSERT_PRED_FORMAT2(IsSubstring, concat("it has ", i, " bytes"),
                          refusal(Bytes(payload.data(), payload.data() + i)));
      for (int bit = 0; bit < 8; ++bit) {
        payload[i] ^= std::byte{1} << bit;
        ASSERT_PRED_FORMAT2(IsSubstring, "bad payload", refusal(payload));
        payload[i] ^= std::byte{1} << bit;
      }
    }
  }
}

TEST(StoredPayload, AForgeryIsRefusedWithItsReason) {
  // `offset` counts from the payload's start, or from its first piece's.
  const auto forge = [](const Case& own, bool in_piece, size_t offset, auto value) {
    Bytes payload = encode(own);
    const size_t piece = aligned_size(32 + 8 * own.shape.size() + Method(own.method).str().size());
    put(payload, offset + (in_piece ? piece : 0), value);
    return refusal(resealed(payload));
  };
  const Case entry = {"entry:s=5", {50}};
  EXPECT_PRED_FORMAT2(IsSubstring, "'ATMO'", forge(entry, false, 0, 'B'));
  EXPECT_PRED_FORMAT2(IsSubstring, "format version 99", forge(entry, false, 4, 99U));
  EXPECT_PRED_FORMAT2(IsSubstring, "unknown dtype 9", forge(entry, false, 24, uint8_t{9}));
  EXPECT_PRED_FORMAT2(IsSubstring, "header claims", forge(entry, false, 25, uint8_t{200}));
  EXPECT_PRED_FORMAT2(IsSubstring, "reserved field is 1", forge(entry, false, 28, 1U));
  EXPECT_PRED_FORMAT2(IsSubstring, "bad payload: bad method", forge(entry, false, 40, 'x'));
  EXPECT_PRED_FORMAT2(IsSubstring, "is too large", forge(entry, false, 32, kMaxEntries + 1));
  EXPECT_PRED_FORMAT2(IsSubstring, "negative size", forge(entry, false, 32, int64_t{-1}));
  EXPECT_PRED_FORMAT2(IsSubstring, "max_decoded_bytes", forge(entry, false, 32, int64_t{1} << 39));
  EXPECT_PRED_FORMAT2(IsSubstring, "exponent is 5000", forge(entry, true, 0, 5000));
  EXPECT_PRED_FORMAT2(IsSubstring, "claims 6 entries", forge(entry, true, 8, 6U));
  EXPECT_PRED_FORMAT2(IsSubstring, "holds entry 50", forge(entry, true, 16, 50U));
  EXPECT_PRED_FORMAT2(IsSubstring, "holds entry 0", forge(entry, true, 24, 0U));
  const Case spectral = {"spectral:s=2", {7, 5}};
  EXPECT_PRED_FORMAT2(IsSubstring, "3 triplets", forge(spectral, true, 8, 3U));
  EXPECT_PRED_FORMAT2(IsSubstring, "1 rows do not fit", forge(spectral, true, 12, 1U));
  EXPECT_PRED_FORMAT2(IsSubstring, "holds row", forge(spectral, true, 8, uint64_t{2} << 32));
  const Case fourier = {"fourier:fraction=0.1,bits=4", {50}};
  EXPECT_PRED_FORMAT2(IsSubstring, "ends at atom 6", forge(fourier, true, 16, 6U));
  EXPECT_PRED_FORMAT2(IsSubstring, "coefficient 50", forge(fourier, true, 20, uint16_t{50}));
  EXPECT_PRED_FORMAT2(IsSubstring, "coefficient 0", forge(fourier, true, 22, uint16_t{0}));
  EXPECT_PRED_FORMAT2(IsSubstring, "5 triplets", forge({"lowrank", {7, 5}}, true, 8, 5U));
  const Case rows = {"rows:s=3", {7, 5}};
  EXPECT_PRED_FORMAT2(IsSubstring, "claims 4 rows", forge(rows, true, 8, 4U));
  EXPECT_PRED_FORMAT2(IsSubstring, "holds row 7", forge(rows, true, 16, 7U));
  EXPECT_PRED_FORMAT2(IsSubstring, "holds row 0", forge(rows, true, 40, 0U));
  const Case elias = {"qsgd:coding=elias", {50}};
  EXPECT_PRED_FORMAT2(IsSubstring, "are needed", forge(elias, true, 32, 1U << 30));
  EXPECT_PRED_FORMAT2(IsSubstring, "Elias segment", forge(elias, true, 48, ~0U));

  for (const Case& own : small_cases()) {
    Bytes payload = encode(own);
    payload.resize(payload.size() + 16);
    EXPECT_PRED_FORMAT2(IsSubstring, "16 bytes follow", refusal(resealed(payload)));
    payload.resize(payload.size() - 32);
    EXPECT_PRED_FORMAT2(IsSubstring, "are needed", refusal(resealed(payload)));
  }
}

// The sanitizers give this its teeth. Any other exception fails it too.
TEST(StoredPayload, AnyForgedByteIsRefusedOrDecodedSafely) {
  std::vector<Case> cases = small_cases();
  cases.push_back({"spectral:s=1,draw=independent", {129, 129}});  // It holds remainder rows.
  cases.push_back({"spectral:s=1,bits=3", {129, 129}});
  for (const Case& own : cases) {
    const Bytes payload = encode(own);
    int refused = 0;
    int decoded = 0;
    for (size_t i = 24; i < std::min<size_t>(payload.size(), 200); ++i) {
      for (const std::byte change : {std::byte{0x01}, std::byte{0x82}, std::byte{0xff}}) {
        Bytes forged = payload;
        forged[i] ^= change;
        ++(refusal(resealed(forged)) == "nothing was thrown" ? decoded : refused);
      }
    }
    EXPECT_GT(refused, 0) << own.method;
    EXPECT_GT(decoded, 0) << own.method;
  }
}

// A few bytes can stand for any number of zeros.
TEST(Limits, AClaimIsWeighedBeforeItsTensorIsAskedFor) {
  const auto outcome = [](Codec codec, int64_t entries) {
    Bytes payload = encode({"entry:s=1,draw=independent", {1}}, {0});
    put(payload, 32, entries);
    return message_of<std::exception>([&] {
      codec.decode(resealed(payload),
                   [](const PayloadInfo&) -> Tensor { throw std::runtime_error("asked for"); });
    });
  };
  const Method method("entry:s=1,draw=independent");
  EXPECT_EQ(outcome(Codec(method, 4000), 1000), "asked for");
  EXPECT_PRED_FORMAT2(IsSubstring, "allows 3999 bytes", outcome(Codec(method, 3999), 1000));
  EXPECT_PRED_FORMAT2(IsSubstring, "allows 68719476736 bytes",
                      outcome(Codec(method), (1LL << 34) + 1));
  // Within the limit, but it has the bytes of only one of its 64 pieces.
  EXPECT_PRED_FORMAT2(IsSubstring, "are needed", outcome(Codec(method), 1LL << 34));
}

// Memory in proportion to any of these options would not be had.
TEST(Limits, AnOptionBeyondItsLayerCostsWhatTheLayerCanUse) {
  const std::vector<std::pair<const char*, const char*>> table = {
      {"spectral:s=1e12", "spectral:s=20"},
      {"spectral:s=1e12,bits=8,draw=independent", "spectral:s=20,bits=8,draw=independent"},
      {"entry:s=1e12", "entry:s=600"},
      {"qsgd:levels=32767,block=1099511627776", "qsgd:levels=32767,block=0"},
      {"lowrank:rank=64", "lowrank:rank=20"}};
  for (const auto& [most, enough] : table) {
    const Bytes payload = encode({most, {20, 30}});
    const Bytes reference = encode({enough, {20, 30}});
    EXPECT_LE(payload.size(), reference.size() + kPayloadAlignment) << most;
    EXPECT_TRUE(decode(payload) == decode(reference)) << most;
  }
  for (const char* method :
       {"spectral:s=1.1e12", "entry:s=1.1e12", "qsgd:block=1099511627777", "qsgd:levels=32768",
        "lowrank:rank=65", "tight:max_rank=65", "tight:ratio=201"}) {
    EXPECT_THROW(Method{method}, InvalidArgument) << method;
  }
}

// In 32 bits, any of these sizes would have wrapped.
TEST(Limits, TheLargestTensorHasAPayloadInProportion) {
  const std::vector<std::pair<const char*, double>> bits_an_entry = {
      {"dense", 64},
      {"qsgd:levels=32767,block=1", 48},
      {"entry:fraction=1", 64},
      {"hadamard:bits=8", 8 + 32.0 / 1024},
      {"fourier:fraction=1,bits=8", 24.25},
      {"spectral:s=1e12", 64},
      {"lowrank:rank=64,bits=32", 0.25}};
  for (const auto& [method, bits] : bits_an_entry) {
    const Codec codec{Method(method)};
    const auto num_bytes =
        static_cast<double>(codec.max_payload_bytes(DType::kFloat64, {1 << 26, 1 << 14}));
    EXPECT_NEAR(8 * num_bytes / kMaxEntries, bits, 1e-3) << method;
    EXPECT_THROW(codec.max_payload_bytes(DType::kFloat64, {(1 << 26) + 1, 1 << 14}),
                 InvalidArgument);
  }
}

TEST(Codec, RefusesBadArgumentsAndLeavesTheOutputAlone) {
  Codec codec;
  const Bytes payload = encode({"qsgd", {6}});
  std::vector<float> data(8, 5);
  const Tensor tensor = {data.data(), DType::kFloat32, {6}};
  const auto decoding = [&](const Bytes& given, const Tensor& out) {
    return message_of<InvalidArgument>([&] { codec.decode(given, out); });
  };
  EXPECT_PRED_FORMAT2(IsSubstring, "'terngrad' wrote it",
                      decoding(encode({"terngrad", {6}}), tensor));
  EXPECT_PRED_FORMAT2(IsSubstring, "needs float32 [6]",
                      decoding(payload, {data.data(), DType::kFloat32, {2, 3}}));
  EXPECT_PRED_FORMAT2(IsSubstring, "is float16",
                      decoding(payload, {data.data(), DType::kFloat16, {6}}));
  EXPECT_PRED_FORMAT2(IsSubstring, "non-null", decoding(payload, {nullptr, DType::kFloat32, {6}}));
  EXPECT_EQ(data, std::vector<float>(8, 5));

  Bytes room(payload.size() + 1);
  EXPECT_THROW(codec.encode(tensor, 1, std::span(room).first(payload.size() - 1)), InvalidArgument);
  EXPECT_THROW(codec.encode(tensor, 1, std::span(room).subspan(1)), InvalidArgument);
  EXPECT_THROW(codec.encode({room.data() + 1, DType::kFloat32, {6}}, 1), InvalidArgument);
  EXPECT_THROW(codec.set_threads(0), InvalidArgument);
  EXPECT_EQ(codec.encode(tensor, 1, room), payload.size());
}

TEST(Codec, GivesTheSameBytesAtAnyNumberOfThreads) {
  for (const Case& own : long_cases()) {
    const Values values = own.values();
    const Bytes payload = encode(own, values);
    const Bytes decoded = decode(payload);
    for (const int threads : {2, 5}) {
      EXPECT_TRUE(encode(own, values, threads) == payload) << own.method << " " << threads;
      EXPECT_TRUE(decode(payload, threads) == decoded) << own.method << " " << threads;
    }
  }
}

// Encoders that change the basis fuse and reorder their sums, so only their decoding is the same.
TEST(Codec, GivesTheSameBytesOnEveryTarget) {
  for (const Case& own : long_cases()) {
    const Values values = own.values();
    const Bytes payload = encode(own, values);
    const Bytes decoded = decode(payload);
    const bool changes_basis = is_spectral(own) || family_of(own) == Family::kHadamard;
    each_target([&] {
      EXPECT_TRUE(changes_basis || encode(own, values) == payload) << own.method;
      EXPECT_TRUE(decode(payload) == decoded) << own.method;
    });
  }
}

// Blocks 0 and 1 lie within the first row, and blocks 3 to 5 within the second, which is all zero.
TEST(Codec, HadamardGivesARowSizeToABlockWithinOneRow) {
  Values values = noise(3000, 1);
  values.resize(6000);
  Bytes bytes = to_bytes(values, DType::kFloat32);
  Codec codec{Method("hadamard")};
  Bytes payload(codec.max_payload_bytes(DType::kFloat32, {2, 3000}), std::byte{0x55});
  codec.encode({bytes.data(), DType::kFloat32, {2, 3000}}, 1, payload);
  std::array<uint8_t, kPayloadAlignment> sizes{};
  std::memcpy(sizes.data(), &payload[payload.size() - sizes.size()], sizes.size());
  EXPECT_EQ(sizes, (decltype(sizes){0x00, 0x00, 0xf0, 0x0f, 0x0f, 0x0f}));
}

// Over so many entries, one draw's error is close to the variance.
TEST(Codec, IsRightOnLongTensors) {
  for (const Case& own : long_cases()) {
    SCOPED_TRACE(own.method);
    if (is_spectral(own)) {
      const int64_t columns = own.shape.size() == 2 ? own.shape[1] : 18;
      const Values matrix = matrix_with({3, 1}, count_entries(own.shape) / columns, columns, 1);
      each_target([&] {
        const Values estimate = from_bytes(decode(encode(own, matrix)), own.dtype);
        const bool fine = size_of(own.dtype) > 2 && Method(own.method).options().bits == 32;
        EXPECT_LE(relative_error(estimate, matrix), fine ? 1e-3 : 0.03);
      });
      continue;
    }
    const Values values = own.values();
    if (family_of(own) == Family::kHadamard) {
      // A code differs only where its entry lies within rounding of a threshold.
      const Values best = from_bytes(decode(encode(own, values)), own.dtype);
      EXPECT_NEAR(dot(best, values) / dot(values, values), 1, 1e-3);
      EXPECT_LE(relative_error(best, values), 1.8 / (1 << Method(own.method).options().bits));
      each_target([&] {
        EXPECT_LE(relative_error(from_bytes(decode(encode(own, values)), own.dtype), best), 0.02);
      });
      continue;
    }
    Values error = from_bytes(decode(encode(own, values)), own.dtype);
    add_to(error, values, -1);
    // The cosine coefficients of noise are normal, and few of them are certain.
    const Method method(own.method);
    const double variance =
        family_of(own) == Family::kFourier
            ? (2 / std::numbers::pi / method.options().fraction - 1) * dot(values, values)
            : entrywise_variance(method, values);
    EXPECT_NEAR(dot(error, error), variance, 0.03 * variance);
    EXPECT_NEAR(dot(error, values) / dot(values, values), 0, 0.03);
  }
}

Bytes read_file(const std::filesystem::path& path) {
  Bytes bytes(std::filesystem::file_size(path));
  std::ifstream(path, std::ios::binary)
      .read(reinterpret_cast<char*>(bytes.data()), std::ssize(bytes));
  return bytes;
}

void expect_same_bits(const char* folder, const std::string& name) {
  const std::filesystem::path stem = std::filesystem::path(ATOMO_TEST_DATA) / folder / name;
  const Bytes payload = read_file(stem.string() + ".payload");
  const Bytes decoded = read_file(stem.string() + ".decoded");
  each_target([&] { EXPECT_TRUE(decode(payload) == decoded) << stem; });
}

TEST(StoredPayload, FormatVersion1DecodesToTheSameBitsForEver) {
  for (const std::string name : {"dense",
                                 "qsgd",
                                 "qsgd_3_bits",
                                 "qsgd_wide",
                                 "qsgd_elias",
                                 "lq",
                                 "terngrad",
                                 "entry",
                                 "entry_independent",
                                 "spectral",
                                 "spectral_independent",
                                 "spectral_remainder",
                                 "spectral_4_bits",
                                 "spectral_4_bits_remainder",
                                 "hadamard",
                                 "hadamard_8_bits",
                                 "hadamard_feedback",
                                 "fourier",
                                 "fourier_4_bits",
                                 "lowrank",
                                 "tight",
                                 "hadamard_rows",
                                 "fourier_rows",
                                 "tight_narrow",
                                 "spectral_odd_inputs"}) {
    expect_same_bits("format_v1", name);
  }
}

TEST(StoredPayload, FormatVersion2DecodesToTheSameBitsForEver) {
  for (const char* name : {"hadamard_rows", "fourier_rows", "tight_narrow", "tight_wide",
                           "tight_tall", "rows", "rows_fixed"}) {
    expect_same_bits("format_v2", name);
  }
}

}  // namespace
}  // namespace atomo::test
