#include "pipeline/ladder.h"

#include <c10/core/DeviceGuard.h>
#include <c10/util/ScopeExit.h>

#include <sstream>

#include "base/errors.h"
#include "base/log.h"
#include "calibration/split.h"
#include "device/discovery.h"
#include "export/runtimes.h"
#include "files/atomic.h"
#include "files/digest.h"
#include "pipeline/ladder_folder.h"
#include "pipeline/quantize.h"
#include "pipeline/records.h"
#include "pipeline/work_directory.h"
#include "plan/destination.h"
#include "plan/earlier_run.h"
#include "plan/locate.h"

namespace vqround {
namespace {

constexpr std::string_view usual_types = "IQ1_M,IQ2_XXS,IQ2_M,Q2_K,IQ3_XXS,IQ3_M,Q3_K_M,IQ4_XS,Q4_K_M,Q5_K_M,Q6_K,Q8_0";

/// The name as llama.cpp spells it. There, Q4_K is short for Q4_K_M.
std::string rung_name(const std::string& given) {
  for (const std::string& name : {given, given + "_M"}) {
    const std::optional<NamedMix> mix = find_named_mix(name);
    if (mix && (name == given || find_grid_type(given))) return std::string(mix->name);
  }
  if (const std::optional<GridType> type = find_grid_type(given); type && !traits_of(*type).is_configurable())
    return std::string(traits_of(*type).name);
  std::vector<std::string> names = {"Q8_0"};
  for (const NamedMix& mix : named_mixes) names.emplace_back(mix.name);
  refuse("--type lists {}, which is none of llama.cpp's types or mixes: did you mean {}?", quote(given),
         nearest_word(given, names));
}

std::vector<std::string> rung_names(const std::string& types) {
  std::vector<std::string> names;
  std::istringstream list(ascii_lower(trim(types)) == "all" ? std::string(usual_types) : types);
  for (std::string entry; std::getline(list, entry, ',');) {
    if (trim(entry).empty()) continue;
    if (const std::string name = rung_name(std::string(trim(entry))); std::ranges::count(names, name) == 0)
      names.push_back(name);
  }
  if (names.empty()) refuse("--type lists no type: give some, as in IQ2_M,Q4_K_M, or all");
  return names;
}

/// The runs of one ladder.
class Ladder {
 public:
  Ladder(const QuantizeRequest& request, const std::string& types)
      : request_(request),
        names_(rung_names(types)),
        folder_(!request.output.path.empty()
                    ? request.output.path
                    : std::filesystem::path(model_label(request.adapter.empty() ? request.model : request.adapter) +
                                            "-GGUF")) {
    const Settings& settings = request.recipe.settings();
    if (!traits_of(request.output.format).is_gguf && request.output.format != Output().format)
      refuse("several types make a folder of GGUF files: leave out --format");
    if (settings.mix.size > 0 || request.fit > 0) refuse("each type has its own size: leave out --size and --fit");
    if (!request.log.empty() || !request.codebooks.empty() || request.eval_soft)
      refuse("--log, --save-codebooks and --eval-soft are for one run: give one type, and another --out");
    if (request_.work_dir.empty()) request_.work_dir = usual_work_dir(folder_.path());
    if (lies_within(request_.work_dir, folder_.path()))
      refuse("--work-dir {} lies within --out, which is for uploading: choose another", quote(request_.work_dir));
    scores_mix_ = request.eval.empty() && split_windows(settings).reads_text() &&
                  (settings.calibration.data == "mix" || settings.calibration.data == "mix:all");
  }

  const std::vector<std::string>& names() const { return names_; }
  const LadderFolder& folder() const { return folder_; }

  /// The run that makes one file, in a folder of the work directory.
  QuantizeRequest request_for(const std::string& name) const {
    QuantizeRequest own = request_;
    const std::optional<NamedMix> mix = find_named_mix(name);
    own.recipe.set("grid.type", mix ? traits_of(mix->base).name : name);
    own.recipe.set("grid.size", mix ? name : "none");
    // A wider embedding would make these two larger than llama.cpp's files.
    if (name.starts_with("Q5_") && !mix && own.recipe.settings().mix.is_head_open) own.recipe.set("grid.head", name);
    const std::string place = Digest().add(weakly_canonical(absolute(folder_.path())).native()).hex();
    own.output = {request_.work_dir / work_format / "ladders" / (place + "-" + name), Format::gguf,
                  request_.output.widen, true, request_.output.split_size};
    if (scores_mix_) own.eval = {"mix"};
    if (scores_mix_ && own.eval_seqlen == 0)
      own.eval_seqlen = std::min<int64_t>(512, own.recipe.settings().calibration.seqlen);
    return own;
  }

  /// Without a word, since the runs will say it all again.
  std::vector<Plan> outline(Device device) const {
    const bool was_quiet = is_quiet(), was_muted = is_muted();
    const auto restore = c10::make_scope_exit([&] { set_quiet(was_quiet), set_muted(was_muted); });
    set_quiet(true);
    set_muted(true);
    std::vector<Plan> plans;
    uint64_t bytes = 0;
    const Json done = folder_.rungs();
    for (const std::string& name : names_) {
      const Plan& plan = plans.emplace_back(outline_plan(request_for(name), device, {}));
      if (!done.contains(name)) {
        bytes += plan.disk_bytes;
      } else if (!request_.output.force) {
        check_same_settings(done[name], shown_output(), plan.recipe.settings());
      }
    }
    check_disk(folder_.path(), bytes);
    return plans;
  }

  /// Returns the file's record.
  Json climb(const std::string& name, Device device) const {
    Job job = prepare(request_for(name), device, {});
    const Json done = folder_.rungs();
    if (!request_.output.force) {
      for (const auto& [type, record] : done.items())
        check_same_inputs(record, shown_output(), job.weights_digest,
                          type == name ? digest_tokens(job.text.windows.tokens) : "");
      if (done.contains(name)) return done[name];
    }
    // Every file is scored, so each text is kept short.
    constexpr int64_t scored_tokens = 4096;
    for (Tensor& windows : job.text.eval_windows) {
      if (scores_mix_) windows = windows.slice(0, 0, std::max<int64_t>(scored_tokens / windows.size(1), 2));
    }
    const ProcessGroup processes(device);
    Json record = parse_json(run_record(run_job(job, processes), job.output), "the record");
    record["context"] = std::min(request_.context, job.checkpoint.config.positions);
    job.checkpoint.kept_files.reset();  // The run has removed its copies.
    record = folder_.add(name, job.output.path, record, job.checkpoint);
    remove_all(job.output.path);
    release_work(job, processes);
    return record;
  }

 private:
  Output shown_output() const { return {folder_.path(), Format::gguf, false, false, request_.output.split_size}; }

  /// Clears the stages that no other type can use.
  static void release_work(const Job& job, const ProcessGroup& processes) {
    KeptChoice own;
    {
      const Context planned = context_for(job, processes);
      own.names = planned.with_windows(calibration_batch(job, planned)).folders();
    }
    std::erase_if(own.names, [](const std::string& folder) {
      return !folder.starts_with("initialize-") && !folder.starts_with("cluster-") && !folder.starts_with("tune-");
    });
    for (KeptFolder& folder : list_kept(job.plan.work_dir, own)) {
      try {
        clear_kept(folder);
      } catch (const Error& error) {
        warn_once(error.what());
      }
    }
  }

  QuantizeRequest request_;
  std::vector<std::string> names_;
  LadderFolder folder_;
  bool scores_mix_ = false;  ///< No text to score was given, and the mix has held-out rows of each kind.
};

}  // namespace

bool asks_for_ladder(const std::string& types, const std::filesystem::path& out) {
  return types.find(',') != std::string::npos || ascii_lower(trim(types)) == "all" || LadderFolder::is_ladder(out);
}

std::vector<Plan> plan_ladder(const QuantizeRequest& request, const std::string& types) {
  const Ladder ladder(request, types);
  std::vector<Plan> plans;
  for (const std::string& name : ladder.names())
    plans.emplace_back(plan(ladder.request_for(name))).out = ladder.folder().path();
  return plans;
}

void download_ladder(const QuantizeRequest& request, const std::string& types) {
  const Ladder ladder(request, types);
  download(ladder.request_for(ladder.names().front()));
}

std::string quantize_ladder(const QuantizeRequest& request, const std::string& types,
                            const std::function<void(const Json&)>& report) {
  if (read_launch().size > 1)
    refuse(
        "a ladder runs in one process: start one for each type instead, as in --type Q4_K_M, with the comma and one "
        "--out");
  const Ladder ladder(request, types);
  const Device device = select_device(request.device, 0);
  const c10::DeviceGuard current(device);
  ladder.outline(device);
  // Those that are there come first, so that a mismatch is found before any work.
  std::vector<std::string> names = ladder.names();
  std::ranges::stable_partition(
      names, [done = ladder.folder().rungs()](const std::string& name) { return done.contains(name); });
  for (int64_t turn = 0; const std::string& name : names) {
    note("file {} of {}: {}", ++turn, names.size(), name);
    report(ladder.climb(name, device));
  }
  return strfmt("hf upload OWNER/{} {}", ladder.folder().repository(), shell_word(ladder.folder().path()));
}

}  // namespace vqround
