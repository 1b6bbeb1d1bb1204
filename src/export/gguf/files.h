#pragma once

#include "vqround/export.h"
#include "weights/gguf.h"

namespace vqround {

/// The Hub's limit for one file, as GGUF's tools take it.
constexpr uint64_t usual_split_size = 50'000'000'000;

/// Writes a model into `folder` as gguf_file, with a link to it that has the `name` of GGUF's convention.
/// A model that is larger than `output`'s split size is written as parts of that name in place of both.
void write_gguf_files(const std::string& name, const GgufKeys& keys, const std::vector<GgufTensor>& tensors,
                      const Output& output, const std::filesystem::path& folder);

}  // namespace vqround
