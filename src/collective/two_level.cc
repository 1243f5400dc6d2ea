#include "collective/two_level.h"

#include <algorithm>
#include <numeric>
#include <optional>
#include <utility>

#include "collective/host_sum.h"

namespace atomo {
namespace {

using AssignedPieces = std::vector<AssignedPiece>;

std::vector<Piece> pieces_where(const AssignedPieces& all, const auto& wanted) {
  std::vector<Piece> pieces;
  for (const AssignedPiece& one : all) {
    if (wanted(one)) pieces.push_back(one.piece);
  }
  return pieces;
}

std::vector<Piece> coded_by(const AssignedPieces& all, const Hosts& hosts, int rank) {
  return pieces_where(all, [&](const AssignedPiece& one) {
    return hosts.coder(hosts.of(rank), one.share) == rank;
  });
}

size_t total_of(std::span<const size_t> sizes) {
  return std::accumulate(sizes.begin(), sizes.end(), size_t{0});
}

// The pieces are sorted by target and then by share. A rank has neighbouring shares, so whatever
// one rank sends another is one stretch of its payload, even between hosts of different sizes.
//
// Every rank decodes the same payloads in the order of the hosts, so all end with the same bits,
// and those do not depend on which rank of a host coded what.
class TwoLevelRound final : public Round {
 public:
  TwoLevelRound(const RoundContext& context, Summer summer, AssignedPieces all,
                ptrdiff_t output_shift)
      : Round(context, end_to_end(coded_by(all, context.link.hosts(), context.link.rank()))),
        hosts_(context.link.hosts()),
        host_(hosts_.of(context.link.rank())),
        summer_(summer),
        all_(std::move(all)),
        host_sum_(link(), by_member(), is_summed_in_parts(link(), all_.front().piece)),
        peers_(hosts_.ranks()) {
    for (const AssignedPiece& one : all_) {
      fixed_size_ &= one.piece.fixed_size();
      most_bytes_ += most_bytes({&one.piece, 1});
    }
    plan_transfers();
    prepare_summing(output_shift);
    if (summer_ == Summer::kOneRank) return;
    for (const std::vector<Piece>& theirs : by_member()) {
      std::vector<Piece> plain = without_feedback(theirs);
      results_.push_back(link().engine().prepare(shares_dense_ ? as_dense(plain) : plain));
    }
  }

  int stages() const override {
    if (summer_ == Summer::kOneRank) return 4;
    return summer_ == Summer::kEveryHost ? 5 : 6;
  }

  void advance(int stage, const Step& step, Lane& lane) override {
    const double within = step.combine.saturate ? hosts_.weight_within_host() : 1;
    const Combine between = {step.combine.weight / within, step.combine.saturate};
    if (stage == 0) return host_sum_.send(step.input, lane);
    if (stage == 1) return host_sum_.add({within, step.combine.saturate}, lane);
    if (stage == 2) return send_payloads(step, lane);
    link().wait(lane);
    if (stage == 3) close_gaps_in_payloads(lane);
    if (stage == 4 && summer_ == Summer::kOneHost) close_gaps_in_sums(lane);
    if (summer_ == Summer::kOneRank) return link().decode(*summed_, arrived_, between, step.output);
    if (stage == stages() - 1) return decode_results(step, between, lane);
    if (stage == stages() - 2) return share_within_host(between, lane);
    send_sums(step, between, lane);
  }

  // Of a payload whose size varies, only its coder knows more than the planner's estimate.
  void count_payloads(std::span<uint64_t> by_parameter) const override {
    Round::count_payloads(by_parameter);
    for (const AssignedPiece& one : all_) {
      if (coder(one, host_) != link().rank())
        by_parameter[one.piece.parameter] += one.piece.planned_bytes();
    }
  }

 private:
  // This is a stretch of a list of pieces.
  struct Stretch {
    size_t first = 0;
    size_t count = 0;
    size_t room = 0;

    void add(size_t index, const Piece& piece) {
      if (count++ == 0) first = index;
      room += most_bytes({&piece, 1});
    }
  };

  struct Peer {
    Stretch sums;   // It sums these of the pieces that this rank codes.
    Stretch codes;  // It codes these of the pieces that this rank sums.
  };

  int coder(const AssignedPiece& one, int host) const { return hosts_.coder(host, one.share); }

  // Returns the rank that gets the piece's payloads on a host, or -1 if none does.
  int summer(const AssignedPiece& one, int host) const {
    if (summer_ == Summer::kOneRank) return hosts_.of(one.target) == host ? one.target : -1;
    return summer_ == Summer::kEveryHost || one.target == host ? coder(one, host) : -1;
  }

  std::vector<std::vector<Piece>> by_member() const {
    std::vector<std::vector<Piece>> lists;
    for (const int rank : hosts_.members(host_)) lists.push_back(coded_by(all_, hosts_, rank));
    return lists;
  }

  void plan_transfers() {
    size_t coded = 0;
    size_t summed = 0;
    for (const AssignedPiece& one : all_) {
      const bool codes = coder(one, host_) == link().rank();
      const bool sums = summer(one, host_) == link().rank();
      for (int host = 0; host < hosts_.count(); ++host) {
        if (codes && summer(one, host) >= 0) peers_[summer(one, host)].sums.add(coded, one.piece);
        if (sums) peers_[coder(one, host)].codes.add(summed, one.piece);
      }
      coded += codes ? 1 : 0;
      summed += sums ? 1 : 0;
      const size_t num_bytes = one.piece.planned_bytes();
      if (summer(one, host_) >= 0) {
        payloads_to_host_ += (hosts_.count() - 1) * num_bytes;
      } else {
        sums_to_host_ += num_bytes;
      }
    }
  }

  void prepare_summing(ptrdiff_t output_shift) {
    const std::vector<Piece> whole =
        pieces_where(all_, [](const AssignedPiece& /*one*/) { return true; });
    shares_dense_ = summer_ == Summer::kEveryHost &&
                    hosts_.count() * planned_bytes(whole) > planned_bytes(as_dense(whole));
    if (summer_ == Summer::kEveryHost && !shares_dense_) return;
    std::vector<Piece> own = pieces_where(
        all_, [&](const AssignedPiece& one) { return summer(one, host_) == link().rank(); });
    for (Piece& piece : own) piece.offset += output_shift;
    if (summer_ != Summer::kOneRank) own = end_to_end(std::move(own));
    summed_ = link().engine().prepare(without_feedback(own));
    summed_bytes_ = planned_bytes(as_dense(own));
    if (summer_ == Summer::kOneHost && !own.empty() && own.front().has_feedback()) {
      sum_reconstructor_.emplace(feedback_step(), own);
    }
  }

  // Sends each peer its stretch `out` of the payload, and sets the size of its stretch `in`.
  void address(Lane& lane, std::byte* payload, std::span<const size_t> sizes, Stretch Peer::*out,
               Stretch Peer::*in) {
    for (int rank = 0; rank < hosts_.ranks(); ++rank) {
      const Stretch& stretch = peers_[rank].*out;
      lane.sends[rank] = {payload + total_of(sizes.first(stretch.first)),
                          total_of(sizes.subspan(stretch.first, stretch.count))};
      lane.receives[rank].num_bytes = (peers_[rank].*in).room;
    }
    if (!fixed_size_) link().vary_sizes(lane, most_bytes_);
  }

  size_t bytes_from(const Lane& lane, int host) const {
    size_t total = 0;
    for (const int rank : hosts_.members(host)) total += lane.receives[rank].num_bytes;
    return total;
  }

  size_t most_from_a_host(const Lane& lane) const {
    size_t most = 0;
    for (int host = 0; host < hosts_.count(); ++host) most = std::max(most, bytes_from(lane, host));
    return most;
  }

  // Lays what a host's ranks send end to end from `to`, and returns its end.
  std::byte* place(Lane& lane, int host, std::byte* to) const {
    for (const int rank : hosts_.members(host)) {
      lane.receives[rank].data = std::exchange(to, to + lane.receives[rank].num_bytes);
    }
    return to;
  }

  void send_payloads(const Step& step, Lane& lane) {
    const std::byte* sums = host_sum_.finish(lane);
    std::byte* payload = lane.first.reserve(link().engine(), batch().capacity());
    encode(sums, host_, step, payload);
    address(lane, payload, payload_bytes(), &Peer::sums, &Peer::codes);
    const size_t stride = most_from_a_host(lane);
    std::byte* to = lane.second.reserve(link().engine(), stride * hosts_.count());
    for (int host = 0; host < hosts_.count(); ++host) place(lane, host, to + host * stride);
    link().start_exchange(lane, payloads_to_host_);
  }

  std::byte* close_gaps(Lane& lane, int host, std::byte* to) const {
    for (const int rank : hosts_.members(host)) to = move_down(lane.receives[rank], to);
    return to;
  }

  void close_gaps_in_payloads(Lane& lane) {
    arrived_ = {lane.second.data(), hosts_.count(), most_from_a_host(lane)};
    for (int host = 0; host < hosts_.count(); ++host) {
      close_gaps(lane, host, lane.second.data() + host * arrived_.stride);
    }
  }

  void close_gaps_in_sums(Lane& lane) {
    std::byte* end = lane.second.data();
    for (int host = 0; host < hosts_.count(); ++host) end = close_gaps(lane, host, end);
    arrived_ = {lane.second.data(), 1, static_cast<size_t>(end - lane.second.data())};
  }

  std::byte* sum_payloads(const Combine& between, Buffer& buffer) {
    std::byte* sums = buffer.reserve(link().engine(), summed_bytes_);
    link().decode(*summed_, arrived_, between, sums);
    return sums;
  }

  void send_sums(const Step& step, const Combine& between, Lane& lane) {
    std::byte* sums = lane.dense->totals.reserve(link().engine(), summed_bytes_);
    const std::span<const size_t> sizes =
        encode_sum(*summed_, sum_reconstructor_, {arrived_, between, sums}, step, lane.first);
    address(lane, lane.first.data(), sizes, &Peer::codes, &Peer::sums);
    size_t total = 0;
    for (const Slice& slice : lane.receives) total += slice.num_bytes;
    std::byte* to = lane.second.reserve(link().engine(), total);
    for (int host = 0; host < hosts_.count(); ++host) to = place(lane, host, to);
    link().start_exchange(lane, sums_to_host_);
  }

  // A rank passes on the payloads that it got, unless their decoded sum is smaller.
  void share_within_host(const Combine& between, Lane& lane) {
    const Slice own = shares_dense_ ? Slice{sum_payloads(between, lane.sums), summed_bytes_}
                                    : Slice{lane.second.data(), arrived_.count * arrived_.stride};
    const std::span<const int> members = hosts_.members(host_);
    lane.clear_slices();
    for (size_t member = 0; member < members.size(); ++member) {
      lane.sends[members[member]] = own;
      lane.receives[members[member]].num_bytes = shared_payloads() * results_[member]->capacity();
    }
    if (!fixed_size_ && !shares_dense_) link().vary_sizes(lane, shared_payloads() * most_bytes_);
    place(lane, host_, lane.first.reserve(link().engine(), bytes_from(lane, host_)));
    link().start_exchange(lane);
  }

  int shared_payloads() const {
    return summer_ == Summer::kEveryHost && !shares_dense_ ? hosts_.count() : 1;
  }

  void decode_results(const Step& step, const Combine& between, const Lane& lane) {
    const int count = shared_payloads();
    const std::span<const int> members = hosts_.members(host_);
    for (size_t member = 0; member < members.size(); ++member) {
      const Slice from = lane.receives[members[member]];
      if (from.num_bytes == 0) continue;
      link().decode(*results_[member], {from.data, count, from.num_bytes / count},
                    count > 1 ? between : Combine{1, between.saturate}, step.output);
    }
  }

  const Hosts& hosts_;
  int host_;
  Summer summer_;
  AssignedPieces all_;
  HostSum host_sum_;
  std::vector<Peer> peers_;
  bool fixed_size_ = true;  // All ranks must agree on this, so it covers every rank's pieces.
  size_t most_bytes_ = 0;   // So does this.
  bool shares_dense_ = false;
  uint64_t payloads_to_host_ = 0;
  uint64_t sums_to_host_ = 0;
  std::unique_ptr<Batch> summed_;  // This holds the pieces whose payloads this rank sums.
  size_t summed_bytes_ = 0;
  std::optional<Reconstructor> sum_reconstructor_;
  std::vector<std::unique_ptr<Batch>> results_;  // Each holds what one rank of the host passes on.
  Payloads arrived_;
};

}  // namespace

AssignedPiece assign(const Hosts& hosts, Summer summer, const Route& route, size_t index) {
  const auto wrapped = [&](size_t turn, int count) {
    return static_cast<int>((route.first_owner + turn) % count);
  };
  const Piece& piece = route.pieces[index];
  if (summer == Summer::kEveryHost) return {piece, wrapped(index, hosts.shares()), 0};
  if (summer == Summer::kOneHost) {
    return {piece, wrapped(index / hosts.count(), hosts.shares()), wrapped(index, hosts.count())};
  }
  const size_t rank = index % hosts.ranks();
  return {piece, wrapped(rank, hosts.shares()), static_cast<int>(rank)};
}

bool is_summed_in_parts(Link& link, const Piece& piece) {
  return piece.dense_bytes() * link.hosts().shares() > 2 * link.engine().round_bytes();
}

std::unique_ptr<Round> make_two_level_round(const RoundContext& context, Summer summer,
                                            AssignedPieces pieces, ptrdiff_t output_shift) {
  std::ranges::stable_sort(
      pieces, {}, [](const AssignedPiece& one) { return std::pair(one.target, one.share); });
  return std::make_unique<TwoLevelRound>(context, summer, std::move(pieces), output_shift);
}

}  // namespace atomo
