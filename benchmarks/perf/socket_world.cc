// The ranks meet at rank 0, which then relays the world's messages. For tensors in host memory,
// the members of a group also connect to each other.
#include <sys/resource.h>

#include <algorithm>
#include <cerrno>

#include "communicator/backend.h"
#include "perf/host_device.h"
#include "perf/socket_transport.h"
#include "perf/world.h"

namespace atomo {

// The library defines this constructor for MPI's handle, and this program for a backend of its own.
template <>
Communicator::Communicator(detail::Backend* backend, Method method,
                           const CommunicatorOptions& options)
    : Communicator(std::move(*backend), std::move(method), options) {}

}  // namespace atomo

namespace atomo::perf {
namespace {

using Peer = SocketTransport::Peer;

Communicator make_communicator(std::shared_ptr<Transport> transport, const Method& method,
                               const CommunicatorOptions& options) {
  auto engine = std::make_shared<CpuEngine>();
  engine->set_threads(options.threads);
  detail::Backend backend;
  backend.engine = std::move(engine);
  backend.transport = std::move(transport);
  return Communicator(&backend, method, options);
}

// Sockets come with no collectives, so the plain one is Atomo's with no compression.
class SocketDevice final : public HostDevice {
 public:
  SocketDevice(const Options& options, FunctionRef<std::shared_ptr<Transport>()> connect)
      : HostDevice("sockets"),
        communicator_(make_communicator(connect(), options.method, options.communicator)) {
    if (options.baseline) {
      plain_ = make_communicator(connect(), Method("dense"), options.communicator);
    }
    finish_setup();
  }

  Communicator& communicator() override { return communicator_; }
  void start_plain(const Case& line, const Tensor& input, const Tensor& output) override {
    start_collective(*plain_, line, input, output).wait();
  }

 private:
  Communicator communicator_;
  std::optional<Communicator> plain_;
};

// The first bytes on every connection.
struct Greeting {
  uint64_t job;
  int rank;
  int size;
};

Slice slice_of(void* data, size_t num_bytes) { return {static_cast<std::byte*>(data), num_bytes}; }

class SocketWorld final : public World {
 public:
  SocketWorld(const Launch& launch, const Options& options)
      : greeting_{std::hash<std::string>()("atomo perf " + launch.job), launch.rank, launch.size},
        timeout_(options.communicator.timeout),
        start_timeout_(options.start_timeout) {
    // Rank 0 holds a socket for every other rank, which may pass the usual soft limit of 1,024.
    if (rlimit files = {}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
      files.rlim_cur = files.rlim_max;
      setrlimit(RLIMIT_NOFILE, &files);
    }
    std::vector<Peer> peers(launch.size);
    for (int rank = 0; rank < launch.size; ++rank) peers[rank].world_rank = rank;
    if (launch.size > 1) meet(launch, options.port, peers);
    star_.emplace(launch.rank, std::move(peers), timeout_);

    const std::vector<std::string> hosts = all_gather_bytes(host_name());
    local_rank_ = launch.local_rank.value_or(
        std::count(hosts.begin(), hosts.begin() + launch.rank, hosts[launch.rank]));
  }

  int rank() const override { return greeting_.rank; }
  int size() const override { return greeting_.size; }
  int local_rank() const override { return local_rank_; }
  std::optional<int> lost_rank() const override { return star_->lost_rank(); }
  [[noreturn]] void abort(int status) const override { std::_Exit(status); }

  void barrier() override {
    char token = 0;
    gather_at_root([&](int /*rank*/) { return slice_of(&token, 1); });
    broadcast(slice_of(&token, 1));
  }

  std::vector<std::string> all_gather_bytes(const std::string& own) override {
    std::vector<uint64_t> lengths(size(), own.size());
    gather_at_root([&](int rank) { return slice_of(&lengths[rank], sizeof(uint64_t)); });
    broadcast(slice_of(lengths.data(), lengths.size() * sizeof(uint64_t)));
    std::vector<size_t> offsets = {0};
    for (const uint64_t length : lengths) offsets.push_back(offsets.back() + length);
    std::string joined(offsets.back(), '\0');
    own.copy(&joined[offsets[rank()]], own.size());
    gather_at_root([&](int rank) { return slice_of(&joined[offsets[rank]], lengths[rank]); });
    broadcast(slice_of(joined.data(), joined.size()));
    std::vector<std::string> all(size());
    for (int rank = 0; rank < size(); ++rank)
      all[rank].assign(joined, offsets[rank], lengths[rank]);
    return all;
  }

  std::unique_ptr<Device> make_host_device(const Options& options, const Group& group) override {
    return std::make_unique<SocketDevice>(options, [&] { return connect_members(group); });
  }

 private:
  void meet(const Launch& launch, std::optional<int> given_port, std::vector<Peer>& peers) {
    std::vector<Address> addresses = {Address::on_this_host(concat("atomo-perf-", greeting_.job))};
    std::string place = "this job's Unix socket";
    if (!launch.single_host || given_port) {
      const std::string host = launch.single_host ? "127.0.0.1" : launch.host;
      addresses = Address::resolve(host, given_port.value_or(launch.port));
      place = concat(host, " port ", addresses.front().port());
      // A host's own name may stand for a loopback address there and for a real one elsewhere.
      loopback_only_ = host == "localhost" || host == "::1" || host.starts_with("127.");
    }
    if (rank() > 0) {
      peers[0].socket = connect(addresses, "rank 0 at " + place);
      root_address_ = peers[0].socket.peer_address();
      own_address_ = peers[0].socket.own_address();
      return;
    }
    root_address_ = own_address_ = addresses.front();
    const Socket listener = Socket::listen(to_listen_on(own_address_));
    if (!listener) {
      const char* reason = std::strerror(errno);
      throw CommunicationError(concat("cannot listen on ", place, ": ", reason,
                                      "; give all ranks a free port with --port"));
    }
    accept_higher_ranks(listener, peers);
  }

  Address to_listen_on(const Address& address) const {
    return address.is_tcp() && !loopback_only_ ? address.on_all_interfaces() : address;
  }

  // Processes start in any order, so a refusal may only mean that the peer does not listen yet.
  Socket connect(const std::vector<Address>& addresses, const std::string& peer) const {
    for (const PollBackoff backoff(start_timeout_);;) {
      for (const Address& address : addresses) {
        Socket socket = Socket::connect(address);
        if (socket && socket.send(&greeting_, sizeof greeting_)) return socket;
      }
      const char* reason = std::strerror(errno);
      if (backoff.timed_out()) {
        throw CommunicationError(concat("cannot reach ", peer, " within ", start_timeout_.count(),
                                        " ms: ", reason, "; -T sets this timeout"));
      }
      std::this_thread::sleep_for(std::chrono::milliseconds(20));
    }
  }

  void accept_higher_ranks(const Socket& listener, std::vector<Peer>& peers) const {
    const auto is_missing = [&](const Peer& peer) {
      return peer.world_rank > rank() && !peer.socket;
    };
    for (const PollBackoff backoff(start_timeout_); std::ranges::any_of(peers, is_missing);) {
      if (backoff.timed_out()) {
        throw CommunicationError(concat(
            "rank ", std::ranges::find_if(peers, is_missing)->world_rank, " of ", size(),
            " did not connect within ", start_timeout_.count(), " ms; -T sets this timeout"));
      }
      Socket socket = listener.accept();
      Greeting other = {};
      // A connection that is not from this job is dropped, and does not disturb it.
      if (!socket || !socket.receive(&other, sizeof other) || other.job != greeting_.job) continue;
      if (other.size != size()) {
        refuse("rank ", other.rank, " counts ", other.size, " ranks and rank ", rank(), " counts ",
               size(), "; all must agree");
      }
      const auto peer = std::ranges::find(peers, other.rank, &Peer::world_rank);
      if (peer == peers.end() || !is_missing(*peer)) {
        refuse("two processes say that they are rank ", other.rank, "; each needs its own");
      }
      peer->socket = std::move(socket);
    }
  }

  // Each member connects to the lower ones, whose backlog holds it, and then accepts the higher.
  std::shared_ptr<Transport> connect_members(const Group& group) {
    Socket listener;
    Address announced;
    if (size() > 1) {
      announced = own_address_.is_tcp()
                      ? own_address_.with_port(0)
                      : Address::on_this_host(concat("atomo-perf-", greeting_.job, "-", rank()));
      listener = Socket::listen(to_listen_on(announced));
      if (!listener) throw CommunicationError(concat("cannot listen: ", std::strerror(errno)));
      if (announced.is_tcp()) announced = announced.with_port(listener.own_address().port());
    }
    const std::vector<Address> addresses = all_gather(announced);
    std::vector<Peer> peers;
    for (const int member : group.members) {
      peers.push_back({member, {}});
      if (member >= rank()) continue;
      Address address = addresses[member];
      // A rank that reached rank 0 over loopback is on rank 0's host, wherever that is from here.
      if (address.is_tcp() && !loopback_only_ && (member == 0 || address.is_loopback())) {
        address = root_address_.with_port(address.port());
      }
      peers.back().socket = connect({address}, concat("rank ", member));
    }
    accept_higher_ranks(listener, peers);
    return std::make_shared<SocketTransport>(group.rank, std::move(peers), timeout_);
  }

  void gather_at_root(FunctionRef<Slice(int)> slice_for) {
    std::vector<Slice> sends(size());
    std::vector<Slice> receives(size());
    sends[0] = slice_for(rank());
    for (int peer = 1; rank() == 0 && peer < size(); ++peer) receives[peer] = slice_for(peer);
    star_->start_exchange(0, sends, receives);
    star_->wait(0);
  }

  void broadcast(Slice slice) {
    const std::vector<Slice> sends(size(), rank() == 0 ? slice : Slice());
    std::vector<Slice> receives(size());
    receives[0] = slice;
    star_->start_exchange(0, sends, receives);
    star_->wait(0);
  }

  Greeting greeting_;
  PollBackoff::Timeout timeout_;
  PollBackoff::Timeout start_timeout_;
  int local_rank_ = 0;
  bool loopback_only_ = false;
  Address root_address_;  // This rank reaches rank 0 here.
  Address own_address_;   // Rank 0 sees this rank here.
  std::optional<SocketTransport> star_;
};

}  // namespace

std::unique_ptr<World> join_over_sockets(const Launch& launch, const Options& options) {
  return std::make_unique<SocketWorld>(launch, options);
}

}  // namespace atomo::perf
