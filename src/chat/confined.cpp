#include "chat/confined.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <csignal>
#include <cstring>
#include <fstream>
#include <optional>

#include "base/errors.h"
#include "base/interrupt.h"

namespace vqround {
namespace {

using Outcome = ConfinedFunction::Outcome;

constexpr uint64_t confined_memory = 1'000'000'000;
constexpr int64_t microseconds_saved = 2'000'000, microseconds_a_request = 50'000, microseconds_a_byte = 2;
constexpr size_t answer_bytes = 1'000'000, answer_growth = 4;

/// A message is its size and then its bytes. Returns false if the other side is gone.
bool send_message(int socket, std::string_view text) {
  const uint64_t size = text.size();
  const std::string message = std::string(reinterpret_cast<const char*>(&size), sizeof(size)).append(text);
  for (std::string_view rest = message; !rest.empty();) {
    const ssize_t count = send(socket, rest.data(), rest.size(), MSG_NOSIGNAL);
    if (count < 0 && errno != EINTR) return false;
    if (count > 0) rest.remove_prefix(count);
  }
  return true;
}

std::optional<std::string> receive_bytes(int socket, size_t size) {
  std::string bytes(size, '\0');
  for (size_t done = 0; done < size;) {
    const ssize_t count = recv(socket, bytes.data() + done, size - done, 0);
    if (count == 0 || (count < 0 && errno != EINTR)) return {};
    if (count > 0) done += count;
  }
  return bytes;
}

std::optional<std::string> receive_message(int socket, size_t limit) {
  const std::optional<std::string> head = receive_bytes(socket, sizeof(uint64_t));
  if (!head) return {};
  uint64_t size = 0;
  std::memcpy(&size, head->data(), sizeof(size));
  return size <= limit ? receive_bytes(socket, size) : std::nullopt;
}

size_t answer_limit(size_t request_bytes) { return answer_bytes + answer_growth * request_bytes; }

uint64_t mapped_bytes() {
  uint64_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages;
  return pages * sysconf(_SC_PAGESIZE);
}

void confine(uint64_t inherited_bytes) {
  prctl(PR_SET_DUMPABLE, 0);
  signal(SIGPROF, SIG_DFL);
  rlimit memory = {};
  getrlimit(RLIMIT_AS, &memory);
  if (inherited_bytes > 0) memory.rlim_cur = std::min<rlim_t>(memory.rlim_cur, inherited_bytes + confined_memory);
  setrlimit(RLIMIT_AS, &memory);
  const Descriptor nowhere(open("/dev/null", O_WRONLY | O_CLOEXEC));
  for (const int stream : {STDOUT_FILENO, STDERR_FILENO}) dup2(nowhere.get(), stream);
}

/// Sets the CPU time after which the kernel ends this process.
void allow_microseconds(int64_t microseconds) {
  const itimerval timer = {{}, {microseconds / 1'000'000, microseconds % 1'000'000}};
  setitimer(ITIMER_PROF, &timer, nullptr);
}

int64_t microseconds_left() {
  itimerval timer = {};
  getitimer(ITIMER_PROF, &timer);
  return timer.it_value.tv_sec * 1'000'000 + timer.it_value.tv_usec;
}

ConfinedFunction::Answer answer_to(const std::string& request,
                                   const std::function<std::string(const std::string&)>& function) try {
  std::string text = function(request);
  if (text.size() >= answer_limit(request.size())) return {Outcome::too_large, ""};
  return {Outcome::done, std::move(text)};
} catch (const std::bad_alloc&) {
  return {Outcome::too_large, ""};
} catch (const std::exception& error) {
  return {Outcome::threw, std::string(std::string_view(error.what()).substr(0, answer_bytes / 2))};
}

[[noreturn]] void serve(int socket, const std::function<std::string(const std::string&)>& function) noexcept {
  allow_microseconds(microseconds_saved);
  while (const std::optional<std::string> request = receive_message(socket, SIZE_MAX)) {
    allow_microseconds(std::min(microseconds_left(), microseconds_saved) + microseconds_a_request +
                       microseconds_a_byte * std::ssize(*request));
    ConfinedFunction::Answer answer = answer_to(*request, function);
    answer.text += static_cast<char>(answer.outcome);
    if (!send_message(socket, answer.text)) break;
  }
  _exit(0);
}

}  // namespace

ConfinedFunction::ConfinedFunction(const std::function<std::string(const std::string&)>& function) {
  std::array<int, 2> ends = {};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
    fail("cannot make a socket: {}", system_cause());
  socket_ = Descriptor(ends[0]);
  const Descriptor other_end(ends[1]);
  const uint64_t inherited_bytes = mapped_bytes();
  child_ = fork();
  if (child_ < 0) fail("cannot start a process: {}", system_cause());
  if (child_ > 0) return;
  close(socket_.release());  // So that the child sees the end of its input when the parent dies.
  confine(inherited_bytes);
  serve(other_end.get(), function);
}

ConfinedFunction::~ConfinedFunction() { end_child(); }

ConfinedFunction::Answer ConfinedFunction::operator()(std::string_view request) {
  if (send_message(socket_.get(), request)) {
    constexpr int milliseconds = 100;
    for (pollfd wanted = {socket_.get(), POLLIN, 0}; poll(&wanted, 1, milliseconds) <= 0;) check_interrupt();
    if (auto text = receive_message(socket_.get(), answer_limit(request.size())); text && !text->empty()) {
      const auto outcome = static_cast<Outcome>(text->back());
      text->pop_back();
      return {outcome, std::move(*text)};
    }
  }
  const int status = end_child();
  return {WIFSIGNALED(status) && WTERMSIG(status) == SIGPROF ? Outcome::too_slow : Outcome::crashed, ""};
}

int ConfinedFunction::end_child() {
  int status = 0;
  if (child_ <= 0) return status;
  kill(child_, SIGKILL);
  while (waitpid(child_, &status, 0) < 0 && errno == EINTR) {
  }
  child_ = 0;
  return status;
}

}  // namespace vqround
