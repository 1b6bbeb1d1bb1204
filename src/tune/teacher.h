#pragma once

#include "store/streams.h"

namespace vqround {

/// Windows with what the float model makes of them, on the host. The head's input stands in for the logits,
/// which would take V values a token.
struct TeacherOutputs {
  Tensor tokens;  ///< [B, T]
  Tensor hidden;  ///< [B, T, E], mapped.
};

/// The file of a stage cache that holds them.
constexpr const char* teacher_file = "hidden";

/// Runs `model`, which is on the host, over `windows` [B, T] with one block at a time on the device, and stores the
/// result. Resumes where the cache allows.
void run_teacher(const Decoder& model, const Tensor& windows, SpillAllocator allocator, const StageCache& cache,
                 double snapshot_seconds);

TeacherOutputs load_teacher_outputs(const Tensor& windows, const StageCache& cache);

}  // namespace vqround
