#pragma once

#include "plan/preflight.h"

namespace vqround {

/// The part of a job that needs no weights. The small files are fetched only where they count toward the output's size.
Job outline(const QuantizeRequest& given, Device device, const Launch& launch);

/// `checkpoint` with the config that it has after the recipe's transform.
Checkpoint as_written(Checkpoint checkpoint, const Settings& settings);

/// --max-memory bounds the device that computes. Each of a machine's processes has its share of the host.
Memory memory_limit(uint64_t max_memory, Device device, const Launch& launch);

uint64_t whole_bytes(double bytes);

}  // namespace vqround
