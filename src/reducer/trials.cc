#include "reducer/trials.h"

#include <algorithm>
#include <array>
#include <cmath>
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

// This is the input of a call, and what is known of it.
struct Subject {
  Link& link;
  Collective collective;
  const ParameterTable& table;
  const std::byte* input;
  int runs;
};

// Each piece adds to the trial at the same index.
struct TriedPieces {
  std::vector<Piece> pieces;
  std::vector<Trial*> trials;
};

void try_pieces(const Subject& subject, bool two_stages, const TriedPieces& tried) {
  const auto& [link, collective, table, input, runs] = subject;
  const auto& [pieces, trials] = tried;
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

  // A dedicated server has no gradient of its own.
  const bool has_input = collective != Collective::kCollect || link.rank() != 0;

  double seconds = std::numeric_limits<double>::infinity();
  for (int run = 0; run < runs; ++run) {
    const auto start = engine.record_event();
    encoder->encode(input, {static_cast<uint64_t>(run), static_cast<uint32_t>(link.rank())},
                    payload.get());
    const auto encoded = engine.record_event();
    decoder->decode({payload.get(), senders, 0}, Combine::mean(senders), reconstruction.get());
    const double decoding = engine.record_event()->seconds_since(*encoded);
    seconds = std::min(
        seconds, encodings * encoded->seconds_since(*start) + (two_stages ? 2 : 1) * decoding);
    if (!has_input) continue;
    residual_ops->compare(input, reconstruction.get());
    auto trial = trials.begin();
    for (const CodingError& error : residual_ops->errors()) (*trial++)->error += error;
  }
  for (size_t i = 0; i < pieces.size(); ++i) {
    trials[i]->coding_seconds +=
        seconds * static_cast<double>(pieces[i].dense_bytes()) / static_cast<double>(dense_bytes);
    trials[i]->wire_bytes += payloads * static_cast<double>(pieces[i].planned_bytes());
  }
}

// A trial says nothing of the spectrum of other tensors that share a number, or of a sum over
// ranks, which may have the rank of all its terms together.
bool shows_what_is_coded(const Subject& subject, uint32_t parameter, const Route& route) {
  return !subject.table.status(parameter).is_shared && route.exchange != Exchange::kScatter &&
         !has_two_levels(subject.link.hosts(), subject.collective, route);
}

// Adds a trial to each layer that `method_for` gives a method which would serve it.
void try_together(const Subject& subject, std::span<const Slot> slots,
                  FunctionRef<Method(uint32_t)> method_for, bool is_candidate,
                  std::span<std::vector<Trial>> layers) {
  TriedPieces gathered;
  TriedPieces scattered;
  for (size_t layer = 0; layer < slots.size(); ++layer) {
    const auto [parameter, offset] = slots[layer];
    const ParameterSpec spec = subject.table.spec(parameter);
    const Method method = method_for(parameter);
    const Route route =
        subject.collective == Collective::kAllReduce
            ? route_for(subject.collective, method, spec.dtype, spec.shape, subject.link.hosts())
            : route_once(method, spec.dtype, spec.shape);
    if (route.pieces.empty() || !route.method.codes_like(method)) continue;
    if (is_candidate && is_fragile(method.options().family) &&
        !shows_what_is_coded(subject, parameter, route)) {
      continue;
    }
    Trial& trial = layers[layer].emplace_back(Trial{method, 0, 0, {}});
    TriedPieces& tried = route.exchange == Exchange::kScatter ? scattered : gathered;
    for (Piece piece : route.pieces) {
      piece.offset += offset;
      piece.parameter = parameter;
      piece.first_step = subject.table.status(parameter).step;
      tried.pieces.push_back(piece);
      tried.trials.push_back(&trial);
    }
  }
  try_pieces(subject, false, gathered);
  try_pieces(subject, true, scattered);
}

// On a GPU a bucket's layers share their launches, so a layer that was timed alone would look
// slower than it is. On the CPU, one at a time takes less memory.
void try_layers(const Subject& subject, std::span<const Slot> slots,
                FunctionRef<Method(uint32_t)> method_for, bool is_candidate,
                std::span<std::vector<Trial>> layers) {
  const size_t together = subject.link.engine().queues_work() ? slots.size() : 1;
  for (size_t first = 0; first < slots.size(); first += together) {
    try_together(subject, slots.subspan(first, together), method_for, is_candidate,
                 layers.subspan(first, together));
  }
}

}  // namespace

std::vector<std::vector<Trial>> try_methods(Link& link, Collective collective,
                                            const ParameterTable& table,
                                            std::span<const Slot> slots, const std::byte* input,
                                            int runs) {
  std::vector<std::vector<Trial>> layers(slots.size());
  for (const char* candidate : kCandidates) {
    const auto method_for = [&](uint32_t parameter) {
      return over_same_exchange(candidate, table.spec(parameter).method);
    };
    try_layers({link, collective, table, input, runs}, slots, method_for, true, layers);
  }
  return layers;
}

std::vector<double> sample_variances(Link& link, Collective collective, const ParameterTable& table,
                                     std::span<const Slot> slots, const std::byte* input) {
  std::vector<std::vector<Trial>> layers(slots.size());
  const auto in_force = [&](uint32_t parameter) { return table.in_force(parameter).method; };
  try_layers({link, collective, table, input, 1}, slots, in_force, false, layers);
  std::vector<double> variances;
  variances.reserve(layers.size());
  for (const std::vector<Trial>& trials : layers) {
    variances.push_back(trials.empty() ? 0 : trials.front().variance());
  }
  return variances;
}

double seconds_a_byte(Link& link, Lane& lane, size_t most_bytes) {
  if (link.size() == 1) return 0;
  // Long enough for a shaper's burst and TCP's slow start to count for little.
  constexpr double kLongEnough = 0.03;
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
    if (least >= kLongEnough || 4 * total > most_bytes)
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

double mean_of_finite(const std::vector<std::vector<double>>& by_rank, size_t index) {
  double sum = 0;
  double count = 0;
  for (const std::vector<double>& numbers : by_rank) {
    if (!std::isfinite(numbers[index])) continue;
    sum += numbers[index];
    ++count;
  }
  return sum / count;
}

}  // namespace atomo
