#include <numeric>
#include <optional>

#include "collective/round.h"

namespace atomo {
namespace {

std::vector<Piece> flatten(const std::vector<std::vector<Piece>>& by_owner) {
  std::vector<Piece> all;
  for (const std::vector<Piece>& own : by_owner) all.insert(all.end(), own.begin(), own.end());
  return all;
}

// The owner codes its own payload, and decodes its own reply, like any other rank. So all ranks end
// with the same bits, and those do not depend on who owns what.
class ScatterRound final : public Round {
 public:
  ScatterRound(const RoundContext& context, const OwnedPieces& owned)
      : Round(context, flatten(owned.by_owner)),
        reply_(owned.reply),
        first_sender_(owned.first_sender) {
    Link& link = context.link;
    std::vector<Piece> own = owned.by_owner[link.rank()];
    for (Piece& piece : own) piece.offset += owned.output_shift;
    own_ = link.engine().prepare(without_feedback(own));
    if (reply_ == Reply::kCoded && !own.empty() && own.front().has_feedback()) {
      reply_reconstructor_.emplace(context.feedback_step, own);
    }
    if (reply_ == Reply::kDense) {
      dense_own_ = link.engine().prepare(as_dense(own));
      dense_all_ = link.engine().prepare(as_dense(pieces()));
    }
    for (const std::vector<Piece>& theirs : owned.by_owner) {
      piece_counts_.push_back(std::ssize(theirs));
      reply_bytes_.push_back(most_bytes(reply_ == Reply::kDense ? as_dense(theirs) : theirs));
    }
  }

  int stages() const override { return reply_ == Reply::kNone ? 2 : 3; }

  void advance(int stage, const Step& step, Lane& lane) override {
    if (stage == 0) return send_to_owners(step, lane);
    link().wait(lane);
    if (stage == 1 && reply_ == Reply::kNone) {
      link().decode(*own_, arrived_, step.combine, step.output);
    } else if (stage == 1) {
      send_reply(reply_ == Reply::kCoded ? coded_reply(step, lane) : dense_reply(step, lane), lane);
    } else {
      std::byte* next = lane.first.data();
      for (Slice& reply : lane.receives) next = move_down(reply, next);
      link().decode(dense_all_ ? *dense_all_ : batch(), arrived_, {1, step.combine.saturate},
                    step.output);
    }
  }

 private:
  void send_to_owners(const Step& step, Lane& lane) {
    std::byte* payload = lane.first.reserve(link().engine(), batch().capacity());
    if (link().rank() >= first_sender_) encode_input(step, payload, first_sender_);
    auto sizes = payload_bytes().begin();
    for (int owner = 0; owner < link().size(); ++owner) {
      lane.sends[owner] = {payload,
                           std::accumulate(sizes, sizes + piece_counts_[owner], size_t{0})};
      payload += lane.sends[owner].num_bytes;
      sizes += piece_counts_[owner];
    }
    for (int sender = 0; sender < link().size(); ++sender) {
      lane.receives[sender].num_bytes = sender < first_sender_ ? 0 : own_->capacity();
    }
    if (!fixed_size()) link().vary_sizes(lane, batch().capacity());
    arrived_ = link().place_receives(lane, lane.second);
    arrived_.first += first_sender_ * arrived_.stride;
    arrived_.count -= first_sender_;
    link().start_exchange(lane);
  }

  Slice coded_reply(const Step& step, Lane& lane) {
    Buffer& room = own_->fuses_recoding() ? lane.sums : lane.second;
    const std::span<const size_t> sizes =
        encode_sum(*own_, reply_reconstructor_, {arrived_, step.combine, step.output}, step, room);
    return {room.data(), std::accumulate(sizes.begin(), sizes.end(), size_t{0})};
  }

  // The reply takes the place of the payloads, once they are decoded.
  Slice dense_reply(const Step& step, Lane& lane) {
    link().decode(*own_, arrived_, step.combine, step.output);
    std::byte* payload = lane.second.reserve(link().engine(), dense_own_->capacity());
    link().encode([&] { dense_own_->encode(step.output, {}, payload); });
    return {payload, dense_own_->capacity()};
  }

  void send_reply(Slice reply, Lane& lane) {
    std::fill(lane.sends.begin(), lane.sends.end(), reply);
    for (int owner = 0; owner < link().size(); ++owner) {
      lane.receives[owner].num_bytes = reply_bytes_[owner];
    }
    if (!fixed_size() && reply_ == Reply::kCoded) link().vary_sizes(lane, batch().capacity());

    // End to end, the replies make one payload of the whole batch.
    size_t total = 0;
    for (const Slice& slice : lane.receives) total += slice.num_bytes;
    std::byte* next = lane.first.reserve(link().engine(), total);
    arrived_ = {next};
    for (Slice& slice : lane.receives) slice.data = std::exchange(next, next + slice.num_bytes);
    link().start_exchange(lane);
  }

  Reply reply_;
  int first_sender_;
  std::unique_ptr<Batch> own_;
  std::optional<Reconstructor> reply_reconstructor_;
  std::unique_ptr<Batch> dense_own_;
  std::unique_ptr<Batch> dense_all_;
  std::vector<ptrdiff_t> piece_counts_;
  std::vector<size_t> reply_bytes_;
  Payloads arrived_;
};

}  // namespace

std::unique_ptr<Round> make_scatter_round(const RoundContext& context, const OwnedPieces& pieces) {
  return std::make_unique<ScatterRound>(context, pieces);
}

}  // namespace atomo
