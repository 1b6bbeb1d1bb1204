#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

namespace vqround {

enum class Format { compressed_tensors, gptq, gguf, dequantized, mlx };

/// Where and how a quantized model is written.
struct Output {
  std::filesystem::path path;
  Format format = Format::compressed_tensors;
  bool widen = false;  ///< Stores 2- and 3-bit codes as symmetric 4-bit ones of the same values.
  bool force = false;  ///< Replaces an earlier output of vqround at `path`.
  /// A GGUF model in a folder is split into files of at most so many bytes. 0 stands for 50 GB.
  uint64_t split_size = 0;
};

/// A program that loads an output, and the shell command that does it.
struct Runtime {
  std::string name;
  std::string command;
  std::string remark = {};  ///< What a user should know first, such as the least version. May be empty.
};

struct ExportResult {
  std::filesystem::path path;
  /// The furthest that a weight moved, in steps of its grid, because the format could not hold its scale.
  double scale_error = 0;
  std::vector<Runtime> runtimes;
};

/// Writes the output of quantize() in `folder` again in another format. Throws InputError before writing
/// anything if the format cannot hold it.
ExportResult export_model(const std::filesystem::path& folder, const Output& output);

/// One line.
std::string json(const ExportResult& result);

}  // namespace vqround
