#pragma once

#include <filesystem>
#include <optional>
#include <string_view>
#include <vector>

namespace vqround {

/// The file of a GGUF output that is not split, within its folder.
constexpr std::string_view gguf_file = "model.gguf";

bool has_gguf_extension(const std::filesystem::path& path);

/// Whether `path` is named like a GGUF file and is no folder.
bool is_gguf_file(const std::filesystem::path& path);

/// llama.cpp finds a draft head that has a file of its own by this start of its name.
constexpr const char* draft_file_prefix = "mtp-";

/// One file for each GGUF model in `folder`, sorted: later parts, links to another of them, draft heads, and the vision
/// projectors that llama.cpp names mmproj are left out.
std::vector<std::filesystem::path> gguf_models_in(const std::filesystem::path& folder);

/// The draft head among the files of a folder with one model, if it has a file of its own.
std::optional<std::filesystem::path> draft_file_in(const std::filesystem::path& folder);

/// The vision projector among a folder's files, if it has one.
std::optional<std::filesystem::path> projector_in(const std::filesystem::path& folder);

}  // namespace vqround
