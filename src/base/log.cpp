#include "base/log.h"

#include <unistd.h>

#include <atomic>
#include <cstdio>
#include <cstdlib>

namespace vqround {
namespace {

std::atomic<bool> silenced = false;
std::atomic<bool> all_silenced = false;

}  // namespace

void set_quiet(bool quiet) { silenced = quiet; }

bool is_quiet() { return silenced || all_silenced; }

void set_muted(bool muted) { all_silenced = muted; }

bool is_muted() { return all_silenced; }

bool log_is_terminal() {
  const char* terminal = std::getenv("TERM");
  return isatty(STDERR_FILENO) != 0 && (terminal == nullptr || std::string_view(terminal) != "dumb");
}

void log_line(std::string_view line) {
  std::fputs(strfmt("{}{}\n", log_is_terminal() ? "\r\033[K" : "", line).c_str(), stderr);
}

}  // namespace vqround
