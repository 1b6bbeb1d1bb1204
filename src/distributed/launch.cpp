#include "distributed/launch.h"

#include <charconv>
#include <cstdlib>
#include <optional>

#include "base/errors.h"

namespace vqround {
namespace {

std::string variable(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

std::optional<int> whole_variable(const char* name, int least, int most) {
  const std::string text = variable(name);
  if (text.empty()) return {};
  int value = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
  if (error != std::errc() || end != text.data() + text.size() || value < least || value > most) {
    refuse("the variable {} is {}, but must be a whole number from {} to {}", name, quote(text), least, most);
  }
  return value;
}

}  // namespace

Launch read_launch() {
  constexpr int most = 65535;
  Launch launch;
  launch.address = variable("MASTER_ADDR");
  if (launch.address.empty()) return {};

  const bool is_slurm = variable("WORLD_SIZE").empty();
  launch.size = whole_variable(is_slurm ? "SLURM_STEP_NUM_TASKS" : "WORLD_SIZE", 1, most).value_or(1);
  if (launch.size == 1) return {};
  const bool has_own_rank = !is_slurm && !variable("RANK").empty();
  const std::optional<int> rank = whole_variable(has_own_rank ? "RANK" : "SLURM_PROCID", 0, launch.size - 1);
  if (!rank) refuse("{} processes were announced, but this one has no RANK: start them with torchrun", launch.size);
  launch.rank = *rank;
  launch.local_rank = whole_variable(has_own_rank ? "LOCAL_RANK" : "SLURM_LOCALID", 0, most).value_or(0);
  const int machines = whole_variable("SLURM_STEP_NUM_NODES", 1, most).value_or(launch.size);
  launch.local_size = whole_variable("LOCAL_WORLD_SIZE", 1, most).value_or((launch.size + machines - 1) / machines);
  launch.port = whole_variable("MASTER_PORT", 1, most).value_or(launch.port);
  launch.has_store = variable("TORCHELASTIC_USE_AGENT_STORE") == "True";
  launch.attempt = variable("TORCHELASTIC_RESTART_COUNT");
  constexpr int least_silence = 3;  // The processes send a heartbeat every second.
  launch.silence_seconds =
      whole_variable("VQROUND_PEER_TIMEOUT", least_silence, 1000000).value_or(launch.silence_seconds);
  return launch;
}

}  // namespace vqround
