#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "vqround/quantize.h"

namespace vqround {

/// One flag of a command. Its value arrives as typed.
struct Flag {
  /// A `several` flag takes all words up to the next flag, as a shell's pattern gives them, with commas between.
  enum class Kind { optional, required, repeated, several, toggle, operands };
  std::string names;  ///< As in "-k,--codebook-size".
  std::string value_name;
  std::string help;
  std::function<void(const std::string&)> take;
  Kind kind = Kind::optional;
};

/// What the flags that every command has leave to the command.
struct Shared {
  std::string device = "auto";
  bool json = false;
};

/// A command as data, so that main.cpp alone pays for compiling the parser.
struct Command {
  std::string name;
  std::string summary;
  std::vector<Flag> flags;
  std::string footer;  ///< Ends its --help: examples, at least.
  std::function<void(const Shared&)> run;
  /// Flags that users bring from other tools or commands, and what to do in their place.
  std::vector<std::pair<std::vector<std::string>, std::string>> lacks = {};
};

Command quantize_command();
Command eval_command();
Command export_command();
Command generate_command();
Command tokenize_command();
Command report_command();
Command work_command();
Command doctor_command();

Flag model_flag(std::string& model);
Flag adapter_flag(std::string& adapter);
Flag count_flag(const std::string& name, const std::string& help, int64_t& count);
/// Bytes, as in 16GB or 500MiB.
Flag size_flag(const std::string& name, const std::string& help, uint64_t& bytes);
Flag download_flag(bool& only_downloads);
/// --format, --widen and --force.
std::vector<Flag> format_flags(Output& output, Flag::Kind format_kind);

/// What DATA may be, for the end of a --help.
extern const std::string_view data_help;

/// Writes results to standard output at once. Throws Error if that fails.
void print(std::string_view text);
void print_eval(const EvalResult& result);
/// The result of --download-only.
void print_downloaded(const Shared& shared);
void print_runtimes(const std::vector<Runtime>& runtimes);

// `quantize` with several types: its dry run, and the run.
void print_ladder_plan(const QuantizeRequest& request, const std::string& types, const Shared& shared);
void run_ladder(const QuantizeRequest& request, const std::string& types, const Shared& shared);

}  // namespace vqround
