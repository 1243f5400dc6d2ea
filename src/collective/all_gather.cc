#include <numeric>

#include "collective/round.h"

namespace atomo {
namespace {

class AllGatherRound final : public Round {
 public:
  AllGatherRound(const RoundContext& context, std::vector<Piece> pieces, size_t bytes_apart)
      : Round(context, std::move(pieces)), bytes_apart_(bytes_apart) {}

  int stages() const override { return 2; }

  void advance(int stage, const Step& step, Lane& lane) override {
    if (stage == 0) return fixed_size() ? send_in_place(step, lane) : send_with_sizes(step, lane);
    link().wait(lane);
    if (bytes_apart_ == 0) return link().decode(batch(), gathered_, step.combine, step.output);
    for (int rank = 0; rank < link().size(); ++rank) {
      link().decode(batch(), {gathered_.first + rank * gathered_.stride}, step.combine,
                    step.output + rank * bytes_apart_);
    }
  }

 private:
  void send_in_place(const Step& step, Lane& lane) {
    const size_t size = batch().capacity();
    std::byte* buffer = lane.first.reserve(link().engine(), size * link().size());
    encode_input(step, buffer + link().rank() * size);
    link().start_all_gather(lane, buffer, size);
    gathered_ = {buffer, link().size(), size};
  }

  void send_with_sizes(const Step& step, Lane& lane) {
    std::byte* own = lane.second.reserve(link().engine(), batch().capacity());
    encode_input(step, own);
    const size_t size = std::accumulate(payload_bytes().begin(), payload_bytes().end(), size_t{0});
    std::fill(lane.sends.begin(), lane.sends.end(), Slice{own, size});
    std::ranges::fill(lane.receives, Slice{nullptr, batch().capacity()});
    link().vary_sizes(lane, batch().capacity());
    gathered_ = link().place_receives(lane, lane.first);
    link().start_exchange(lane);
  }

  size_t bytes_apart_;
  Payloads gathered_;
};

}  // namespace

std::unique_ptr<Round> make_all_gather_round(const RoundContext& context, std::vector<Piece> pieces,
                                             size_t bytes_apart) {
  return std::make_unique<AllGatherRound>(context, std::move(pieces), bytes_apart);
}

}  // namespace atomo
