#pragma once

#include "vqround/error.h"

namespace vqround {

/// Unwinds a run after SIGINT or SIGTERM, so that temporary files are removed.
class Interrupted : public Error {
 public:
  Interrupted() : Error("interrupted") {}
};

/// Makes the first SIGINT or SIGTERM ask for a clean stop. A second one ends the process.
void catch_interrupts();

/// Throws Interrupted if a stop was asked for.
void check_interrupt();

}  // namespace vqround
