#pragma once

#include "files/json.h"
#include "recipe/settings.h"
#include "vqround/quantize.h"

// A command whose output is there already prints that result, so that a loop over settings can be run again.

namespace vqround {

/// Where the record of the existing `output` is kept: in its folder or, for a single file, in the work directory.
std::filesystem::path record_path(const Output& output, const std::filesystem::path& work_dir);

/// The record of the run that wrote `output`. Null if there is none, if it is forced, or if the record cannot tell what
/// the run read. Throws InputError if that run had another format or other settings.
std::shared_ptr<const Json> earlier_run(const Output& output, const std::filesystem::path& work_dir,
                                        const Settings& settings);

/// Throws InputError if the run of `record` had another format or other settings.
void check_same_settings(const Json& record, const Output& output, const Settings& settings);

/// Throws InputError unless the run of `record` read this model and text. An empty `text_digest` stands for the
/// model's own text, or for none.
void check_same_inputs(const Json& record, const Output& output, const std::string& model_digest,
                       const std::string& text_digest);

/// How the files of --log and --save-codebooks start, by which vqround knows its own.
constexpr std::string_view log_start = R"({"step":)";
constexpr std::string_view codebooks_mark = "vqround_codebooks";

/// Throws InputError if the request's log or codebooks cannot be written, or would replace a file of the user's.
void check_side_files(const QuantizeRequest& request, const Output& output);

/// Whether `text` is among the first bytes of `file`, which need not exist.
bool mentions_early(const std::filesystem::path& file, std::string_view text);

}  // namespace vqround
