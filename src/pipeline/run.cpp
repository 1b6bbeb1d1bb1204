#include "pipeline/run.h"

#include <ctime>

#include "base/errors.h"
#include "base/log.h"
#include "base/stopwatch.h"
#include "files/pages.h"
#include "plan/device.h"

namespace vqround {
namespace {

void check_same_run(const Job& job, const ProcessGroup& processes) {
  if (processes.size() == 1) return;
  const std::vector<std::string> runs = processes.exchange(join(job.folders.all()));
  const std::filesystem::path folder = job.store / job.folders.transform;
  processes.all_or_none([&] {
    if (runs[processes.rank()] != runs[0])
      refuse("its model, text or settings are not those of rank 0: give all the same");
  });
  std::error_code error;
  if (processes.is_main()) create_directories(folder, error);
  if (error) fail("cannot create {}: {}", quote(folder), ascii_lower(error.message()));
  processes.any(false);
  processes.all_or_none([&] {
    if (!exists(folder, error)) {
      refuse("it does not see rank 0's work directory {}: give --work-dir a folder that all machines share",
             quote(job.plan.work_dir));
    }
  });
}

}  // namespace

Run::Run(const QuantizeRequest& request, Device device, const Launch& launch)
    : request(request), processes(device, launch) {
  processes.all_or_none([&] { job = prepare(request, device, launch); });
  check_same_run(job, processes);
  model = load_decoder(job.checkpoint);
  result.plan = job.plan;
  for (const char* stage : {"transform", "initialize", "cluster", "teacher", "tune", "export"}) {
    result.times.push_back({stage});
  }
  release_heap();
}

Tensor Run::windows(WindowRange range) const {
  return range.size() > 0 ? job.windows.slice(0, range.begin, range.end) : Tensor();
}

void Run::timed(std::string_view stage, const std::function<void()>& work) {
  const Stopwatch wall;
  const std::clock_t cpu = std::clock();
  work();
  release_pages();
  release_heap();
  release_device_memory(processes.device());
  StageTime& time = *std::ranges::find(result.times, stage, &StageTime::stage);
  time.seconds += wall.seconds();
  time.cpu_seconds += static_cast<double>(std::clock() - cpu) / CLOCKS_PER_SEC;
}

void Run::run_stage(std::string_view stage, const StageCache& cache, const std::function<bool()>& work) {
  const std::optional<FileLock> claim = cache.claim();
  timed(stage, [&] {
    if (work()) result.reused.emplace_back(stage);
  });
}

std::string Run::block_checksums(const std::string& folder) const {
  std::string all;
  for (int64_t block = 0; block < config().blocks; ++block) all += cache(folder).checksum(block_file(block));
  return all;
}

int64_t Run::count_stored(std::string_view stage, const std::function<bool(int64_t)>& is_stored) const {
  int64_t count = 0;
  while (count < config().blocks && is_stored(count)) ++count;
  if (count > 0 && count < config().blocks) note("{} resumes after {} of {} blocks", stage, count, config().blocks);
  return count;
}

}  // namespace vqround
