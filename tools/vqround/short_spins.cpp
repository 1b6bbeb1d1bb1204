// An OpenMP thread that waits for another spins for about ten milliseconds before it sleeps. If a second job has taken
// the other's core, most of the run goes into that spinning. OpenMP reads its setting from the environment while it is
// loaded, which is before main(), so the program starts itself again with a shorter spin before any library starts.

#include <sys/auxv.h>
#include <unistd.h>

#include <array>
#include <climits>
#include <string_view>

namespace vqround {
namespace {

void restart_with_short_spins(int /*count*/, char** arguments, char** variables) {
  std::array<char*, 4096> changed = {};
  size_t size = 0;
  for (; variables[size] != nullptr; ++size) {
    const std::string_view variable = variables[size];
    const bool is_chosen = variable.starts_with("GOMP_SPINCOUNT=") || variable.starts_with("OMP_WAIT_POLICY=");
    if (is_chosen || size + 2 == changed.size()) return;
    changed[size] = variables[size];
  }
  std::array setting = std::to_array("GOMP_SPINCOUNT=2000");
  changed[size] = setting.data();

  // If the loader itself was run, with this program as its argument, the link below names the loader.
  if (getauxval(AT_BASE) == 0) return;
  std::array<char, PATH_MAX> program = {};
  // If this fails, the program goes on as it is.
  if (readlink("/proc/self/exe", program.data(), program.size() - 1) > 0)
    execve(program.data(), arguments, changed.data());
}

[[gnu::used, gnu::section(".preinit_array")]] constexpr auto before_libraries = &restart_with_short_spins;

}  // namespace
}  // namespace vqround
