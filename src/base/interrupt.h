#pragma once

#include "vqround/error.h"

namespace vqround {

/// Unwinds a run after SIGINT or SIGTERM, so that temporary files are removed.
class Interrupted : public Error {
 public:
  Interrupted() : Error("interrupted") {}
};

/// Unwinds a process whose run has lost another.
class Abandoned : public Error {
 public:
  Abandoned() : Error("another process of this run has ended: start the same command again to resume") {}
};

/// Makes the first SIGINT or SIGTERM ask for a clean stop. A second one ends the process.
void catch_interrupts();

bool interrupt_asked();

/// Makes check_interrupt() throw Abandoned, or stop doing so. Any thread may call it.
void set_abandoned(bool abandoned);

/// Throws Interrupted if a stop was asked for.
void check_interrupt();

/// While one exists, check_interrupt() lets a signal wait, so that what has been done can be saved.
class HeldInterrupts {
 public:
  HeldInterrupts();
  ~HeldInterrupts();
  HeldInterrupts(const HeldInterrupts&) = delete;
  HeldInterrupts& operator=(const HeldInterrupts&) = delete;
};

}  // namespace vqround
