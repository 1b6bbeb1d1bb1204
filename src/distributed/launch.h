#pragma once

#include <string>

namespace vqround {

/// What a launcher tells each of its processes, through the environment.
struct Launch {
  int rank = 0;
  int size = 1;
  int local_rank = 0;  ///< Among the processes of this machine.
  int local_size = 1;
  std::string address;  ///< Where the processes meet.
  int port = 29500;
  bool has_store = false;    ///< The launcher listens there itself, as torchrun does. Otherwise rank 0 does.
  std::string attempt;       ///< Tells a restart from the processes before it.
  int silence_seconds = 60;  ///< A process that has not been heard for so long counts as lost.
};

/// Reads torchrun's variables, or else Slurm's. Without MASTER_ADDR a process is alone, so the tasks of one srun can
/// also be the separate runs of a sweep. Throws InputError for a value that makes no sense.
Launch read_launch();

}  // namespace vqround
