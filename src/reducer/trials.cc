#include "reducer/trials.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <limits>

#include "atomo/error.h"

namespace atomo {
namespace {

// All are unbiased and keep no state, so a bound on variance says all about them. The spectral ones
// pass it where a layer's spectrum falls steeply.
constexpr std::array kCandidates = {"dense",
                                    "qsgd:bits=8",
                                    "qsgd:bits=4",
                                    "hadamard:bits=4",
                                    "hadamard:bits=2",
                                    "hadamard:bits=1",
                                    "spectral:s=4,shape=rows,bits=8",
                                    "spectral:s=16,shape=rows,bits=8"};

// The first run of each pays for page faults, and each shows another draw's error.
constexpr int kRuns = 3;

// Each piece adds to the last trial of the layer that its `parameter` indexes.
void try_pieces(Link& link, Collective collective, bool two_stages,
                const std::vector<Piece>& pieces, const std::byte* input,
                std::span<std::vector<Trial>> layers) {
  if (pieces.empty()) return;
  Engine& engine = link.engine();
  const Hosts& hosts = link.hosts();
  const double ranks = hosts.senders();
  const std::vector<Piece> decoded = as_reconstruction(pieces);
  const size_t dense_bytes = decoded.back().offset + decoded.back().dense_bytes();
  const auto encoder = engine.prepare(pieces);
  const auto decoder = engine.prepare(decoded);
  const auto residual_ops = engine.prepare_residual_ops(pieces);
  const auto payload = engine.allocate(encoder->capacity());
  const auto reconstruction = engine.allocate(dense_bytes);
  const int senders = two_stages ? 1 : hosts.senders();
  // A host's ranks share its encoding. On the link, a reduce-scatter's trial is one rank's shard.
  const bool scatters = collective == Collective::kReduceScatter;
  const double encodings = (scatters     ? link.size()
                            : two_stages ? 1 + 1 / ranks
                                         : 1) /
                           hosts.shares();
  const double payloads = (ranks - 1) * (scatters ? hosts.shares() : two_stages ? 2 / ranks : 1);

  double seconds = std::numeric_limits<double>::infinity();
  for (uint64_t run = 0; run < kRuns; ++run) {
    const auto start = engine.record_event();
    encoder->encode(input, {run, static_cast<uint32_t>(link.rank())}, payload.get());
    const auto encoded = engine.record_event();
    decoder->decode({payload.get(), senders, 0}, Combine::mean(senders), reconstruction.get());
    const double decoding = engine.record_event()->seconds_since(*encoded);
    seconds = std::min(
        seconds, encodings * encoded->seconds_since(*start) + (two_stages ? 2 : 1) * decoding);
    residual_ops->compare(input, reconstruction.get());
    auto piece = pieces.begin();
    for (const CodingError& error : residual_ops->errors()) {
      layers[piece++->parameter].back().error += error;
    }
  }
  for (const Piece& piece : pieces) {
    Trial& trial = layers[piece.parameter].back();
    trial.coding_seconds +=
        seconds * static_cast<double>(piece.dense_bytes()) / static_cast<double>(dense_bytes);
    trial.wire_bytes += payloads * static_cast<double>(piece.planned_bytes());
  }
}

}  // namespace

std::vector<std::vector<Trial>> try_methods(Link& link, Collective collective,
                                            const ParameterTable& table,
                                            std::span<const Slot> slots, const std::byte* input) {
  std::vector<std::vector<Trial>> layers(slots.size());
  for (const char* candidate : kCandidates) {
    std::vector<Piece> gathered;
    std::vector<Piece> scattered;
    for (uint32_t layer = 0; layer < slots.size(); ++layer) {
      const ParameterSpec spec = table.spec(slots[layer].parameter);
      const Method method = over_same_exchange(candidate, spec.method);
      const Route route = collective == Collective::kAllReduce
                              ? route_for(collective, method, spec.dtype, spec.shape, link.hosts())
                              : route_once(method, spec.dtype, spec.shape);
      if (route.pieces.empty() || !route.method.codes_like(method)) continue;
      layers[layer].push_back({method, 0, 0, {}});
      for (Piece piece : route.pieces) {
        piece.offset += slots[layer].offset;
        piece.parameter = layer;
        (route.exchange == Exchange::kScatter ? scattered : gathered).push_back(piece);
      }
    }
    try_pieces(link, collective, false, gathered, input, layers);
    try_pieces(link, collective, true, scattered, input, layers);
  }
  return layers;
}

double seconds_a_byte(Link& link, Lane& lane) {
  if (link.size() == 1) return 0;
  // Long enough for a shaper's burst and TCP's slow start to count for little.
  constexpr double kLongEnough = 0.03;
  constexpr size_t kMostBytes = size_t{16} << 20;
  // With two levels only the links between hosts count, and each is shared by a host's ranks.
  const Hosts& hosts = link.hosts();
  const auto is_peer = [&](int rank) {
    return hosts.has_two_levels() ? hosts.of(rank) != hosts.of(link.rank()) : rank != link.rank();
  };
  auto peers = static_cast<size_t>(link.size() - 1);
  for (int host = 0; hosts.has_two_levels() && host < hosts.count(); ++host) {
    const size_t here = hosts.members(host).size();
    peers = std::max(peers, here * (link.size() - here));
  }
  for (size_t total = size_t{64} << 10;; total *= 4) {
    const size_t each = ceil_div(total, peers);
    const std::vector<std::byte> zeros(each);
    std::byte* out = lane.first.reserve(link.engine(), each);
    std::byte* in = lane.second.reserve(link.engine(), each * link.size());
    link.engine().copy(out, zeros.data(), each, Engine::Direction::kFromHost);
    for (int peer = 0; peer < link.size(); ++peer) {
      if (!is_peer(peer)) continue;
      lane.sends[peer] = {out, each};
      lane.receives[peer] = {in + peer * each, each};
    }
    double least = std::numeric_limits<double>::infinity();
    for (int run = 0; run < 2; ++run) {
      const auto start = link.engine().record_event();
      link.start_exchange(lane);
      link.wait(lane);
      double slowest = 0;
      for (const auto& of_rank :
           gather_numbers(link, {link.engine().record_event()->seconds_since(*start)})) {
        slowest = std::max(slowest, of_rank[0]);
      }
      least = std::min(least, slowest);
    }
    if (least >= kLongEnough || total >= kMostBytes)
      return least / static_cast<double>(each * peers);
  }
}

std::vector<std::vector<double>> gather_numbers(Link& link, const std::vector<double>& own) {
  const size_t num_bytes = std::span(own).size_bytes();
  std::vector<std::vector<double>> all;
  for (const std::string& text :
       link.gather_text({reinterpret_cast<const char*>(own.data()), num_bytes})) {
    if (text.size() != num_bytes) {
      throw CommunicationError("the ranks have not all given `auto` the same layers");
    }
    std::memcpy(all.emplace_back(own.size()).data(), text.data(), num_bytes);
  }
  return all;
}

}  // namespace atomo
