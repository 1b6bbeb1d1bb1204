#pragma once

#include "work/streams.h"

namespace vqround {

/// Windows with what the float model makes of them, on the host. The head's input stands in for the logits,
/// which would take V values a token.
struct Lessons {
  Tensor tokens;  ///< [B, T]
  Tensor hidden;  ///< [B, T, E], mapped.
};

/// The file of a shelf that holds them.
constexpr const char* lessons_file = "hidden";

/// Runs `model`, which is on the host, over `windows` [B, T] with one block at a time on the device, and stores the
/// result. Resumes where the shelf allows.
void teach(const Decoder& model, const Tensor& windows, Room room, const Shelf& shelf, double snapshot_seconds);

Lessons load_lessons(const Tensor& windows, const Shelf& shelf);

}  // namespace vqround
