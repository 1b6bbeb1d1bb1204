#pragma once

#include "plan/budget.h"
#include "plan/preflight.h"
#include "store/stage_cache.h"

namespace vqround {

/// What the stages of one process share.
struct Run {
  /// Joins the processes that the launcher announces, and prepares the job. A refusal anywhere is thrown everywhere.
  Run(const QuantizeRequest& request, Device device, const Launch& launch);

  QuantizeRequest request;
  ProcessGroup processes;
  Job job;        ///< Its checkpoint follows the transform, its grid the sensitivity, and its windows the sampling.
  Decoder model;  ///< Over the job's checkpoint, on the host.
  QuantizeResult result;

  const Settings& settings() const { return job.plan.recipe.settings(); }
  const ModelConfig& config() const { return job.checkpoint.config; }
  /// Undefined for an empty range.
  Tensor windows(WindowRange range) const;
  StageCache cache(const std::string& folder) const { return {job.store / folder, processes}; }
  SpillAllocator allocator(Phase phase) const { return {processes.device(), job.memory.spare(phase), job.store}; }

  /// Adds the time that `work` takes to that of `stage`. Afterwards, gives back the memory that it used.
  void timed(std::string_view stage, const std::function<void()>& work);

  /// The same, while no other run can work on `cache`. `work` returns whether it found nothing left to do.
  void run_stage(std::string_view stage, const StageCache& cache, const std::function<bool()>& work);

  /// The checksums of all blocks' files in the folder of a stage that is done.
  std::string block_checksums(const std::string& folder) const;

  /// How many blocks in a row, from the first on, `is_stored` finds. Says so if a stage resumes.
  int64_t count_stored(std::string_view stage, const std::function<bool(int64_t)>& is_stored) const;
};

}  // namespace vqround
