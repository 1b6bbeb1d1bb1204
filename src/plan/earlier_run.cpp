#include "plan/earlier_run.h"

#include <unistd.h>

#include "base/errors.h"
#include "calibration/split.h"
#include "export/scheme.h"
#include "files/atomic.h"
#include "files/digest.h"
#include "files/file.h"
#include "plan/destination.h"
#include "recipe/keys.h"
#include "recipe/recipe_json.h"
#include "weights/gguf_folder.h"
#include "weights/weights.h"

namespace vqround {
namespace {

namespace fs = std::filesystem;

[[noreturn]] void refuse_other_run(const Output& output, const std::string& difference) {
  refuse("--out {} exists, and holds a run with {}: choose another, or replace it with --force", quote(output.path),
         difference);
}

/// The settings without those that cannot change the weights. A text counts by its tokens, and not by its name.
Settings deciding_settings(Settings settings) {
  settings.tune.checkpoint_seconds = TuneOptions().checkpoint_seconds;
  settings.calibration.seed = settings.data_seed();
  if (settings.calibration.data != own_text) settings.calibration.data = "a text";
  if (!split_windows(settings).reads_text()) settings.calibration = {.bos = settings.calibration.bos};
  return settings;
}

}  // namespace

void check_same_settings(const Json& record, const Output& output, const Settings& settings) {
  if (const std::string format = text_at(record, "format"); format != traits_of(output.format).name)
    refuse_other_run(output, "the format " + quote(format));
  if (value_at(record, "widened") != output.widen) refuse_other_run(output, output.widen ? "no --widen" : "--widen");
  if (record.value("split_size", Json(0)) != output.split_size) refuse_other_run(output, "another --split-size");
  Settings stored;
  apply_recipe(stored, value_at(record, "recipe"), quote(output.path / record_file));
  const Settings theirs = deciding_settings(stored), ours = deciding_settings(settings);
  const auto differs = [&](const Key& key) { return key.get(theirs) != key.get(ours); };
  // The last key is the seed, which the data's seed may only follow.
  const auto key = std::ranges::find_if(recipe_keys().rbegin(), recipe_keys().rend(), differs);
  if (key != recipe_keys().rend())
    refuse_other_run(output, strfmt("{} {}", key->name, quote(value_text(*key, stored))));
}

namespace {

void check_side_file(const char* flag, const fs::path& file, std::string_view mark, const Output& output) {
  if (lies_within(file, output.path))
    refuse("{} {} lies within --out, which appears only at the end: choose another", flag, quote(file));
  std::error_code absent;
  if (!output.force && is_regular_file(file, absent) && file_size(file, absent) > 0 && !mentions_early(file, mark))
    refuse("{} {} exists and vqround did not write it: choose another, or replace it with --force", flag, quote(file));
  if (is_directory(file, absent)) refuse("{} {} is a folder: name a file", flag, quote(file));
  if (!exists(file, absent)) return check_writable(absolute(file).parent_path());
  if (access(file.c_str(), W_OK) != 0) refuse("{} {} cannot be written: choose another", flag, quote(file));
}

}  // namespace

fs::path record_path(const Output& output, const fs::path& work_dir) {
  if (!is_single_file(output)) return output.path / record_file;
  const std::string identity = strfmt("{} {} {}", canonical(output.path).string(), file_size(output.path),
                                      last_write_time(output.path).time_since_epoch().count());
  return work_dir / work_format / "records" / (Digest().add(identity).hex() + ".json");
}

std::shared_ptr<const Json> earlier_run(const Output& output, const fs::path& work_dir, const Settings& settings) {
  std::error_code absent;
  const bool has_model =
      is_single_file(output)
          ? is_regular_file(output.path, absent)
          : is_directory(output.path, absent) && (has_weights(output.path) || !gguf_models_in(output.path).empty());
  if (output.force || !has_model || !exists(record_path(output, work_dir), absent)) return nullptr;
  auto record = std::make_shared<const Json>(read_json(record_path(output, work_dir)));
  // An export has its source's record, but without the runtimes.
  if (value_at(*record, "version") != record_version || text_at(*record, "model_digest").empty() ||
      value_at(*record, "runtimes").is_null()) {
    return nullptr;
  }
  check_same_settings(*record, output, settings);
  return record;
}

void check_same_inputs(const Json& record, const Output& output, const std::string& model_digest,
                       const std::string& text_digest) {
  if (text_at(record, "model_digest") != model_digest) refuse_other_run(output, "another model");
  if (!text_digest.empty() && text_at(record, "text_digest") != text_digest)
    refuse_other_run(output, "other calibration text");
}

void check_side_files(const QuantizeRequest& request, const Output& output) {
  if (!request.log.empty()) check_side_file("--log", request.log, log_start, output);
  if (request.codebooks.empty()) return;
  const Settings& settings = request.recipe.settings();
  if (settings.tune.rounding != Learned::codebook || !settings.tune.runs())
    refuse("--save-codebooks has nothing to save, since this recipe tunes no codebook: use a preset such as paper");
  check_side_file("--save-codebooks", request.codebooks, codebooks_mark, output);
  check_destination(request.codebooks, true, StagedOutput::Kind::file);
  if (!request.log.empty() && lies_within(request.log, request.codebooks))
    refuse("--log and --save-codebooks both name {}: give each its own file", quote(request.log));
}

bool mentions_early(const fs::path& file, std::string_view text) {
  constexpr size_t early_bytes = 256;
  std::error_code absent;
  if (!is_regular_file(file, absent)) return false;
  const MappedFile content(file);
  return as_text(content.bytes()).substr(0, early_bytes).find(text) != std::string_view::npos;
}

}  // namespace vqround
