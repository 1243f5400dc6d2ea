#include "collective/host_sum.h"

#include <algorithm>

#include "collective/round.h"

namespace atomo {
namespace {

// Returns `count` runs of the piece's entries. A run beyond its end is an empty list.
std::vector<std::vector<Piece>> in_equal_parts(Piece piece, size_t count) {
  std::vector<std::vector<Piece>> parts(count);
  const int64_t entries = piece.entries;
  const auto each = round_up<int64_t>(ceil_div<int64_t>(entries, count), kPayloadAlignment);
  for (int64_t i = 0; i * each < entries; ++i) {
    piece.entries = std::min(each, entries - i * each);
    parts[i].push_back(piece);
    piece.offset += static_cast<ptrdiff_t>(piece.dense_bytes());
  }
  return parts;
}

}  // namespace

std::vector<Piece> end_to_end(std::vector<Piece> pieces) {
  size_t end = 0;
  for (Piece& piece : pieces) {
    piece.offset = static_cast<ptrdiff_t>(end);
    end += aligned_size(piece.dense_bytes());
  }
  return pieces;
}

HostSum::HostSum(Link& link, const std::vector<std::vector<Piece>>& by_member, bool in_parts)
    : link_(link),
      members_(link.hosts().members(link.hosts().of(link.rank()))),
      own_(static_cast<int>(std::ranges::find(members_, link.rank()) - members_.begin())),
      parts_(members_.size()) {
  std::vector<std::vector<Piece>> lists = by_member;
  ptrdiff_t start = 0;
  if (in_parts) {
    const auto coder =
        std::ranges::find_if(by_member, [](const auto& own) { return !own.empty(); });
    coder_ = static_cast<int>(coder - by_member.begin());
    start = coder->front().offset;
    lists = in_equal_parts(coder->front(), members_.size());
  }
  const bool packs = std::ranges::any_of(lists, [](const auto& own) { return own.size() > 1; });
  std::vector<Piece> all;
  for (size_t member = 0; member < lists.size(); ++member) {
    const std::vector<Piece>& own = lists[member] = as_dense(without_feedback(lists[member]));
    if (own.empty()) continue;
    const size_t padding = own.back().planned_bytes() - own.back().dense_bytes();
    parts_[member] = {packs ? static_cast<ptrdiff_t>(planned_bytes(all)) : own.front().offset,
                      planned_bytes(own) - padding, own.front().offset - start};
    all.insert(all.end(), own.begin(), own.end());
  }
  if (packs) pack_ = link.engine().prepare(std::move(all));

  std::vector<Piece> sums = end_to_end(lists[own_]);
  sums_bytes_ = planned_bytes(sums);
  if (own_ == coder_) {
    sums_bytes_ = aligned_size(by_member[own_].front().dense_bytes());
    for (Piece& part : sums) part.offset = parts_[own_].in_piece;
  }
  add_ = link.engine().prepare(std::move(sums));
}

void HostSum::send(const std::byte* input, Lane& lane) {
  auto* from = const_cast<std::byte*>(input);  // A transport only reads what it sends.
  if (pack_) {
    from = lane.dense->sent.reserve(link_.engine(), pack_->capacity());
    link_.encode([&] { pack_->encode(input, {}, from); });
  }
  const size_t stride = add_->capacity();
  std::byte* to = lane.dense->received.reserve(link_.engine(), stride * members_.size());
  lane.clear_slices();
  for (size_t member = 0; member < members_.size(); ++member) {
    lane.sends[members_[member]] = {from + parts_[member].offset, parts_[member].num_bytes};
    lane.receives[members_[member]] = {to + member * stride, parts_[own_].num_bytes};
  }
  link_.start_exchange(lane);
}

void HostSum::add(const Combine& combine, Lane& lane) {
  link_.wait(lane);
  std::byte* sums = lane.dense->host_sums.reserve(link_.engine(), sums_bytes_);
  link_.decode(*add_,
               {lane.dense->received.data(), static_cast<int>(members_.size()), add_->capacity()},
               combine, sums);
  if (coder_ < 0) return;
  lane.clear_slices();
  if (own_ != coder_) lane.sends[members_[coder_]] = {sums, parts_[own_].num_bytes};
  for (int member = 0; own_ == coder_ && member < std::ssize(members_); ++member) {
    if (member == own_) continue;
    lane.receives[members_[member]] = {sums + parts_[member].in_piece, parts_[member].num_bytes};
  }
  link_.start_exchange(lane);
}

const std::byte* HostSum::finish(Lane& lane) {
  if (coder_ >= 0) link_.wait(lane);
  return lane.dense->host_sums.data();
}

}  // namespace atomo
