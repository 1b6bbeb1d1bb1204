#include "base/interrupt.h"

#include <atomic>
#include <csignal>

namespace vqround {
namespace {

std::atomic<bool> stop_asked = false;

}  // namespace

void catch_interrupts() {
  struct sigaction action = {};
  action.sa_handler = [](int) { stop_asked = true; };
  action.sa_flags = SA_RESETHAND | SA_RESTART;
  sigaction(SIGINT, &action, nullptr);
  sigaction(SIGTERM, &action, nullptr);
}

void check_interrupt() {
  if (stop_asked) throw Interrupted();
}

}  // namespace vqround
