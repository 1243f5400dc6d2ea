// Says which ranks share a host. Only the links between hosts count as slow.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace atomo {

/// Returns what a rank tells the others about its host. `setting` is empty to ask the system, "off"
/// to exchange as if every rank were alone, or the name of each of `ranks` ranks' hosts, with
/// commas between. A bad setting does not throw here, so that all ranks can throw together.
std::string host_report(std::string_view setting, int rank, int ranks);

class Hosts {
 public:
  /// Puts all ranks on one host.
  Hosts(int ranks);  // NOLINT(google-explicit-constructor)
  /// Takes each rank's `host_report`. Throws InvalidArgument if a setting is bad, or if they
  /// differ.
  explicit Hosts(std::span<const std::string> reports);

  int ranks() const { return static_cast<int>(host_of_.size()); }
  /// Hosts are numbered in the order of their first ranks.
  int count() const { return static_cast<int>(members_.size()); }
  int of(int rank) const { return host_of_[rank]; }
  std::span<const int> members(int host) const { return members_[host]; }
  bool is_off() const { return off_; }

  /// Returns whether a host's ranks sum exact before one payload crosses for them all. A job on one
  /// host has no second level, and one with a rank a host has no first.
  bool has_two_levels() const { return !off_ && count() > 1 && count() < ranks(); }
  /// Returns how many payloads a sum is made of.
  int senders() const { return has_two_levels() ? count() : ranks(); }
  /// Returns the number of shares in which a host's ranks divide its coding.
  int shares() const { return has_two_levels() ? largest_ : 1; }
  /// Returns the rank that codes a share for a host. Neighbouring shares stay together.
  int coder(int host, int share) const {
    return members_[host][share * members_[host].size() / largest_];
  }
  /// In a mean, a host's sum is multiplied by this power of two, so that it cannot overflow.
  double weight_within_host() const;

 private:
  std::vector<int> host_of_;
  std::vector<std::vector<int>> members_;
  int largest_ = 0;
  bool off_ = false;
};

}  // namespace atomo
