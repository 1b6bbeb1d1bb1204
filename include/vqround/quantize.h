#pragma once

#include "vqround/evaluate.h"
#include "vqround/export.h"
#include "vqround/recipe.h"

namespace vqround {

struct QuantizeRequest {
  std::string model;  ///< A folder, a Hub id with an optional @revision, or an alias.
  Recipe recipe;
  Output output;                  ///< An empty path is named after the model and the settings.
  std::vector<std::string> eval;  ///< Data to measure the result on.
  std::string device = "auto";
  /// Where the stages keep their results, to resume from and to reuse. Empty means .vqround-work beside the output.
  std::filesystem::path work_dir = {};
  uint64_t max_memory = 0;         ///< Of the device that computes, in bytes. Zero means what is free.
  bool eval_soft = false;          ///< Also measures the soft and the hard rounding after each stage.
  std::string adapter = {};        ///< A LoRA adapter to merge first, as a folder or a Hub id.
  int64_t eval_seqlen = 0;         ///< The length of the windows of `eval`. Zero means that of the calibration windows.
  std::filesystem::path log = {};  ///< Gets a line of JSON for each step of tuning, if given.
  std::filesystem::path codebooks = {};  ///< Gets the codebooks and their indices as safetensors, if given.
  std::string eval_protocol = "auto";    ///< See EvalRequest. With calibration.bos off, "auto" is "paper".
  /// If not zero, the output is the best GGUF file that llama.cpp runs in this many bytes with `context` tokens.
  uint64_t fit = 0;
  int64_t context = 8192;
};

/// What a run will do and need, as far as config.json tells.
struct Plan {
  std::filesystem::path out;
  Recipe recipe;  ///< With the window length that the model allows.
  int64_t trainable_parameters = 0;
  double bits_per_weight = 0;        ///< Of the quantized layers as stored, scales and zeros included.
  uint64_t memory_bytes = 0;         ///< An estimate of the host's peak resident memory.
  uint64_t device_memory_bytes = 0;  ///< Likewise for the GPU; zero on the CPU.
  uint64_t disk_bytes = 0;
  std::filesystem::path work_dir = {};
  uint64_t work_bytes = 0;  ///< An estimate of the most that the run keeps there at once.
  /// An estimate of the whole run's time on this machine's CPU. Only plan() makes one, and not for a GPU.
  std::optional<double> seconds = {};
  /// Of a GGUF output: about what llama.cpp takes to run it with the request's context. Zero for other formats.
  uint64_t runtime_memory_bytes = 0;
  int64_t parameters = 0;  ///< Of the language model, without its draft head and its towers.
};

/// The hard-rounded model's mean KL on the validation windows.
struct Validation {
  double before = 0;
  double after = 0;         ///< Of the state that was kept, so never above `before`.
  int64_t kept_step = 0;    ///< Zero if tuning did not help, and was dropped.
  double last = 0;          ///< After the last step, whether or not that state was kept.
  bool is_held_out = true;  ///< False if the text was so short that these windows overlap the others.
};

/// The perplexity on `data` after a stage, with soft (between two codes) and with hard-rounded weights.
struct SoftEval {
  std::string after;
  std::string data;
  double soft = 0;
  double hard = 0;
};

struct StageTime {
  std::string stage;
  double seconds = 0;
  double cpu_seconds = 0;  ///< Of all threads together.
};

/// What a result was made from, and with.
struct Provenance {
  std::string model, adapter;                ///< As the request names them.
  std::string model_commit, adapter_commit;  ///< Empty unless they come from the Hub.
  std::string model_digest;                  ///< Of the config and the weights, with the adapter's.
  std::string text_digest;                   ///< Of the calibration tokens; empty if the recipe reads none.
  std::string version;                       ///< Of vqround.
  std::string device;
};

struct QuantizeResult {
  Plan plan;
  std::vector<StageTime> times;
  uint64_t peak_memory_bytes = 0;
  std::optional<Validation> validation;
  std::vector<EvalResult> eval;
  std::vector<Runtime> runtimes;
  std::vector<std::string> reused = {};  ///< The stages whose whole result was in the work directory.
  uint64_t work_dir_bytes = 0;           ///< The current size of the work directory, including other runs' files.
  std::vector<SoftEval> soft_eval = {};
  Provenance provenance = {};
};

/// Checks the request and writes nothing. Of a model on the Hub it fetches no weights.
Plan plan(const QuantizeRequest& request);

/// Fetches into the Hub cache all that quantize() would read. It needs no GPU, and leaves the output alone.
void download(const QuantizeRequest& request);

/// Runs the recipe. The output appears whole or not at all. Whatever can be known to fail throws InputError
/// before the long work starts. A run that was stopped resumes. If the output already holds the result of the same
/// recipe, model and text, that result is returned.
///
/// Processes that torchrun or Slurm started together share the work. Only rank 0 writes, and only its result is whole.
QuantizeResult quantize(const QuantizeRequest& request);

/// One line each.
std::string json(const Plan& plan);
std::string json(const QuantizeResult& result);

}  // namespace vqround
