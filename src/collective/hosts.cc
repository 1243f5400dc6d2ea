#include "collective/hosts.h"

#include <unistd.h>

#include <algorithm>
#include <array>
#include <bit>
#include <filesystem>
#include <fstream>
#include <map>
#include <numeric>

#include "core/text.h"

namespace atomo {
namespace {

// A report is the setting, a line break, and then the host's name or kProblem and a message.
constexpr char kProblem = '\0';

// Ranks share a host if they reach each other over its loopback. Cloned machines may have one name,
// and containers with networks of their own have one kernel.
std::string this_host() {
  std::array<char, 256> name = {};
  gethostname(name.data(), name.size() - 1);
  std::string boot;
  std::ifstream("/proc/sys/kernel/random/boot_id") >> boot;
  std::error_code not_linux;
  return concat(name.data(), " ", boot, " ",
                std::filesystem::read_symlink("/proc/self/ns/net", not_linux).string());
}

std::vector<std::string_view> split_at_commas(std::string_view text) {
  std::vector<std::string_view> names;
  for (size_t comma = 0; comma != std::string_view::npos; text.remove_prefix(comma + 1)) {
    comma = text.find(',');
    names.push_back(text.substr(0, comma));
  }
  return names;
}

std::string describe_setting(std::string_view setting, size_t rank) {
  const std::vector<std::string_view> names = split_at_commas(setting);
  if (setting.empty()) return "no list";
  if (names.size() == 1) return quote(setting);
  if (rank >= names.size()) return concat("only ", names.size(), " names");
  return concat(quote(names[rank]), " for rank ", rank);
}

}  // namespace

std::string host_report(std::string_view setting, int rank, int ranks) {
  std::string plain(setting);
  std::erase_if(plain, [](char letter) { return static_cast<unsigned char>(letter) <= ' '; });
  if (plain.empty() || plain == "off") return plain + "\n" + this_host();
  const std::vector<std::string_view> names = split_at_commas(plain);
  const auto named = std::ranges::count_if(names, [](auto name) { return !name.empty(); });
  if (named == ranks && std::ssize(names) == ranks) return concat(plain, "\n", names[rank]);
  return concat(plain, "\n", kProblem, "the list of hosts (ATOMO_HOSTS) is ", quote(plain),
                ", with ", named, " names in ", names.size(),
                " places; a valid one is 'off', or a ", "name for each of the ", ranks,
                " ranks with commas between");
}

Hosts::Hosts(int ranks) : host_of_(ranks), members_(1, std::vector<int>(ranks)), largest_(ranks) {
  std::iota(members_[0].begin(), members_[0].end(), 0);
}

Hosts::Hosts(std::span<const std::string> reports) {
  const auto setting_of = [&](size_t rank) {
    return std::string_view(reports[rank]).substr(0, reports[rank].find('\n'));
  };
  std::map<std::string, int> numbers;
  for (size_t rank = 0; rank < reports.size(); ++rank) {
    if (setting_of(rank) != setting_of(0)) {
      const auto first = split_at_commas(setting_of(0));
      const auto other = split_at_commas(setting_of(rank));
      const size_t place = std::ranges::mismatch(first, other).in1 - first.begin();
      refuse("the ranks disagree on their hosts (ATOMO_HOSTS): rank 0 has ",
             describe_setting(setting_of(0), place), " where rank ", rank, " has ",
             describe_setting(setting_of(rank), place));
    }
  }
  for (size_t rank = 0; rank < reports.size(); ++rank) {
    const std::string name = reports[rank].substr(setting_of(rank).size() + 1);
    if (name.starts_with(kProblem)) refuse(name.substr(1));
    const int host = numbers.try_emplace(name, numbers.size()).first->second;
    members_.resize(numbers.size());
    members_[host].push_back(static_cast<int>(rank));
    host_of_.push_back(host);
    largest_ = std::max(largest_, static_cast<int>(members_[host].size()));
  }
  off_ = setting_of(0) == "off";
}

double Hosts::weight_within_host() const { return 1.0 / std::bit_ceil<unsigned>(shares()); }

}  // namespace atomo
