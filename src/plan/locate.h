#pragma once

#include "hub/hub.h"

namespace vqround {

std::vector<std::string> model_aliases();

/// Throws InputError for a GGUF file, or a folder with only that.
void check_not_gguf(const std::filesystem::path& model);

/// The folder of `model`: itself if it is one, or else the Hub snapshot, holding at least `what`, of an alias
/// or of an id with an optional @revision.
std::filesystem::path locate_model(const std::string& model, ModelFiles what);

/// The same, but the GGUF file if `model` is one, or a folder with one.
std::filesystem::path locate_any_model(const std::string& model, ModelFiles what);

/// A short name for `model` that is safe as part of a file name.
std::string model_label(const std::string& model);

}  // namespace vqround
