#include "perf/socket.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>

#include "core/text.h"

namespace atomo::perf {
namespace {

template <class Kind>
Kind read_as(const Address& address) {
  Kind copy;
  std::memcpy(&copy, &address.storage, sizeof copy);
  return copy;
}

template <class Kind>
Address address_of(const Kind& given, socklen_t length = sizeof(Kind)) {
  Address address;
  std::memcpy(&address.storage, &given, sizeof given);
  address.length = length;
  return address;
}

template <class T>
void set_option(int descriptor, int level, int name, T value) {
  setsockopt(descriptor, level, name, &value, sizeof value);
}

}  // namespace

Address Address::on_this_host(const std::string& name) {
  sockaddr_un address = {};
  address.sun_family = AF_UNIX;
  const size_t length = name.copy(address.sun_path + 1, sizeof address.sun_path - 1);
  return address_of(address, offsetof(sockaddr_un, sun_path) + 1 + length);
}

std::vector<Address> Address::resolve(const std::string& host, int port) {
  addrinfo hints = {};
  hints.ai_socktype = SOCK_STREAM;
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(host.c_str(), concat(port).c_str(), &hints, &found)) {
    throw CommunicationError(concat("cannot look up rank 0's host ", quote(host), ": ",
                                    gai_strerror(error), "; set MASTER_ADDR to its address"));
  }
  std::vector<Address> addresses;
  for (const addrinfo* entry = found; entry != nullptr; entry = entry->ai_next) {
    Address& address = addresses.emplace_back();
    std::memcpy(&address.storage, entry->ai_addr, entry->ai_addrlen);
    address.length = entry->ai_addrlen;
  }
  freeaddrinfo(found);
  return addresses;
}

bool Address::is_loopback() const {
  if (storage.ss_family == AF_INET) {
    return ntohl(read_as<sockaddr_in>(*this).sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
  }
  const in6_addr host = read_as<sockaddr_in6>(*this).sin6_addr;
  return std::memcmp(&host, &in6addr_loopback, sizeof host) == 0;
}

// The two internet families keep the port in the same place.
static_assert(offsetof(sockaddr_in, sin_port) == offsetof(sockaddr_in6, sin6_port));

int Address::port() const { return ntohs(read_as<sockaddr_in>(*this).sin_port); }

Address Address::with_port(int port) const {
  auto changed = read_as<sockaddr_in6>(*this);
  changed.sin6_port = htons(port);
  return address_of(changed, length);
}

// The wildcard address of either family is all zeros.
Address Address::on_all_interfaces() const {
  Address wildcard;
  wildcard.storage.ss_family = storage.ss_family;
  wildcard.length = length;
  return wildcard.with_port(port());
}

Socket::Socket(int descriptor) : descriptor_(descriptor) {
  if (descriptor < 0) return;
  // Linux applies the timeout for sending to `connect` too.
  for (const int name : {SO_SNDTIMEO, SO_RCVTIMEO}) {
    set_option(descriptor, SOL_SOCKET, name, timeval{5, 0});
  }
  if (own_address().is_tcp()) set_option(descriptor, IPPROTO_TCP, TCP_NODELAY, 1);
}

Socket::~Socket() {
  const int error = errno;
  if (descriptor_ >= 0) close(descriptor_);
  errno = error;
}

Socket Socket::listen(const Address& address) {
  Socket made(socket(address.storage.ss_family, SOCK_STREAM | SOCK_NONBLOCK, 0));
  if (!made) return {};
  set_option(made.descriptor_, SOL_SOCKET, SO_REUSEADDR, 1);
  if (bind(made.descriptor_, address.get(), address.length) != 0) return {};
  if (::listen(made.descriptor_, SOMAXCONN) != 0) return {};
  return made;
}

Socket Socket::connect(const Address& address) {
  Socket made(socket(address.storage.ss_family, SOCK_STREAM, 0));
  if (!made) return {};
  if (::connect(made.descriptor_, address.get(), address.length) != 0) {
    if (errno == EINPROGRESS) errno = ETIMEDOUT;
    return {};
  }
  // While nobody listens on a port of this host, TCP can connect a socket to itself there.
  if (address.is_tcp() && made.own_address().port() == address.port()) {
    errno = ECONNREFUSED;
    return {};
  }
  return made;
}

Socket Socket::accept() const {
  pollfd listener = {descriptor_, POLLIN, 0};
  poll(&listener, 1, 100);
  const int accepted = ::accept(descriptor_, nullptr, nullptr);
  if (accepted < 0 && errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) {
    throw CommunicationError(concat("cannot accept a connection: ", std::strerror(errno)));
  }
  return Socket(accepted);
}

Address Socket::own_address() const {
  Address address;
  getsockname(descriptor_, address.get(), &address.length);
  return address;
}

Address Socket::peer_address() const {
  Address address;
  getpeername(descriptor_, address.get(), &address.length);
  return address;
}

bool Socket::send(const void* data, size_t num_bytes) const {
  return std::cmp_equal(::send(descriptor_, data, num_bytes, MSG_NOSIGNAL), num_bytes);
}

bool Socket::receive(void* data, size_t num_bytes) const {
  return std::cmp_equal(recv(descriptor_, data, num_bytes, MSG_WAITALL), num_bytes);
}

}  // namespace atomo::perf
