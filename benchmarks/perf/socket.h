// Stream sockets, over TCP or within one host.
#pragma once

#include <sys/socket.h>

#include <string>
#include <utility>
#include <vector>

namespace atomo::perf {

struct Address {
  sockaddr_storage storage = {};
  socklen_t length = sizeof storage;

  /// A Unix address in Linux's abstract namespace, which takes no port and leaves no file.
  static Address on_this_host(const std::string& name);
  /// Returns at least one address, or throws CommunicationError.
  static std::vector<Address> resolve(const std::string& host, int port);

  sockaddr* get() { return reinterpret_cast<sockaddr*>(&storage); }
  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage); }
  bool is_tcp() const { return storage.ss_family != AF_UNIX; }

  // The rest apply to TCP addresses alone.
  bool is_loopback() const;
  int port() const;
  Address with_port(int port) const;
  Address on_all_interfaces() const;
};

class Socket {
 public:
  Socket() = default;
  Socket(Socket&& other) noexcept : descriptor_(std::exchange(other.descriptor_, -1)) {}
  Socket& operator=(Socket&& other) noexcept {
    std::swap(descriptor_, other.descriptor_);
    return *this;
  }
  ~Socket();

  /// Both return a closed socket and leave errno set if the address cannot be had or reached.
  static Socket listen(const Address& address);
  static Socket connect(const Address& address);
  /// Returns a closed socket if nobody connects within a tenth of a second.
  Socket accept() const;

  explicit operator bool() const { return descriptor_ >= 0; }
  int descriptor() const { return descriptor_; }
  Address own_address() const;
  Address peer_address() const;

  /// Both are for short messages. They give up after a few seconds, and return whether all moved.
  bool send(const void* data, size_t num_bytes) const;
  bool receive(void* data, size_t num_bytes) const;

 private:
  explicit Socket(int descriptor);

  int descriptor_ = -1;
};

}  // namespace atomo::perf
