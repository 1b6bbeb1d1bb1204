#include "base/interrupt.h"

#include <atomic>
#include <csignal>

namespace vqround {
namespace {

std::atomic<bool> stop_asked = false;
std::atomic<bool> is_abandoned = false;
std::atomic<int> holders = 0;

}  // namespace

void catch_interrupts() {
  struct sigaction action = {};
  action.sa_handler = [](int) { stop_asked = true; };
  action.sa_flags = SA_RESETHAND | SA_RESTART;
  sigaction(SIGINT, &action, nullptr);
  sigaction(SIGTERM, &action, nullptr);
}

bool interrupt_asked() { return stop_asked; }

void set_abandoned(bool abandoned) { is_abandoned = abandoned; }

void check_interrupt() {
  if (stop_asked && holders == 0) throw Interrupted();
  if (is_abandoned) throw Abandoned();
}

HeldInterrupts::HeldInterrupts() { ++holders; }

HeldInterrupts::~HeldInterrupts() { --holders; }

}  // namespace vqround
