#include "export/runtimes.h"

#include <algorithm>
#include <cctype>
#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "export/gguf/block_types.h"
#include "export/source.h"
#include "tokenizer/tokenizer_config.h"
#include "vqround/error.h"
#include "weights/ggml_types.h"

namespace vqround {

std::string shell_word(const std::filesystem::path& path) {
  std::string text = (path.native().starts_with('-') ? "." / path : path).native();
  const auto is_plain = [](char c) {
    return std::isalnum(static_cast<unsigned char>(c)) != 0 ||
           std::string_view("/._-+,:@").find(c) != std::string::npos;
  };
  if (std::ranges::all_of(text, is_plain)) return text;
  std::string word = "'";
  for (const char c : text) word += c == '\'' ? std::string(R"('\'')") : std::string(1, c);
  return word + "'";
}

namespace {

/// A place beside `folder` for an export of it.
std::filesystem::path export_name(const std::filesystem::path& folder, const char* suffix) {
  std::filesystem::path path = folder.lexically_normal();
  if (!path.has_filename()) path = path.parent_path();
  return (path == "." ? "model" : path.native()) + suffix;
}

bool has_sides_of_32(const ModelConfig& config, const Scheme& scheme) {
  return std::ranges::all_of(quantized_layers(config, scheme.grid), [&](const MatrixSpec& layer) {
    return layer.outputs % 32 == 0 && scheme.group_size(layer) % 32 == 0;
  });
}

std::optional<Runtime> in_vllm(const ModelConfig& config, const Scheme& scheme, const std::string& model) {
  // Without this flag, vLLM reserves memory for the model's whole context, which few cards have.
  const std::string command = strfmt("vllm serve {} --max-model-len auto", model);
  if (scheme.format == Format::dequantized) return Runtime{"vLLM", command, "The weights are float."};
  const GridOptions& grid = scheme.grid;
  const bool is_gptq = scheme.format == Format::gptq;
  if (!has_sides_of_32(config, scheme) || (is_gptq && (!grid.symmetric || grid.bits < 4))) return {};
  if (has_experts(config) || has_recurrence(config))
    return Runtime{"vLLM on CUDA", command, "This has not been tried with experts or a recurrence."};
  if (grid.traits().is_configurable() && grid.bits == 4 && grid.layer_bits.empty())
    return Runtime{"vLLM", command, "On a CPU, it needs AVX-512. SGLang takes 4 bits too."};
  return Runtime{"vLLM on CUDA", command,
                 "It needs vLLM 0.32 or later, with its Humming kernels for 2 or 3 bits. This is known from vLLM's "
                 "source, and has not been tried on a GPU."};
}

/// Python that teaches transformers to stack the experts of the model in sys.argv[1].
constexpr const char* stack_experts_program =
    R"(from transformers import conversion_mapping as c; )"
    R"(c.register_checkpoint_conversion_mapping(transformers.AutoConfig.from_pretrained(sys.argv[1]).get_text_config())"
    R"(.model_type, [c.WeightConverter([f"experts.*.{p}_proj.weight" for p in n.split("_")], f"experts.{n}_proj", )"
    R"([c.MergeModulelist(0)] + [c.Concatenate(1)] * ("_" in n)) for n in ("gate_up", "down")]); )";

Runtime in_transformers(const Checkpoint& source, const Scheme& scheme, const std::string& model) {
  // compressed-tensors decodes NVFP4 to bf16, and a model of another type then fails at its first product.
  const bool needs_bf16 = scheme.format == Format::compressed_tensors && scheme.grid.type == GridType::nvfp4;
  const char* type = needs_bf16 ? R"(, dtype="bfloat16")" : "";
  std::string program = strfmt(
      R"(print(transformers.pipeline("text-generation", sys.argv[1]{})("Once upon a time", max_new_tokens=32)))", type);
  if (model_class(source).ends_with("ForSequenceClassification")) {
    program = strfmt(R"(print(transformers.pipeline("text-classification", sys.argv[1]{})("Once upon a time")))", type);
  } else if (exists(source.files() / modules_file)) {
    program =
        strfmt(R"(print(transformers.pipeline("feature-extraction", sys.argv[1]{})("Once upon a time")[0][-1]))", type);
  } else if (is_multimodal(source)) {
    program = strfmt(
        R"(t = transformers.AutoTokenizer.from_pretrained(sys.argv[1]); )"
        R"(m = transformers.AutoModelForImageTextToText.from_pretrained(sys.argv[1]{}); )"
        R"(print(t.decode(m.generate(t("Once upon a time", return_tensors="pt").input_ids, max_new_tokens=32)[0])))",
        type);
  }
  if (scheme.format == Format::compressed_tensors && has_experts(source.config) && !source.config.loader_stacks_experts)
    program.insert(0, stack_experts_program);
  const std::string command = strfmt("python -c 'import sys, transformers; {}' {}", program, model);
  if (scheme.format == Format::dequantized) return {"transformers", command, "The weights are float."};
  if (scheme.format == Format::gptq) return {"transformers with gptqmodel and optimum", command};
  return {"transformers with compressed-tensors", command,
          "It expands the weights to float, so it saves no memory. It needs compressed-tensors 0.18 or later."};
}

/// For weights that transformers reads wrongly while they are packed.
Runtime in_transformers_as_floats(const Checkpoint& source, const std::filesystem::path& folder) {
  const std::string copy = shell_word(export_name(folder, "-float"));
  Runtime runtime = in_transformers(source, {Format::dequantized, {}}, copy);
  runtime.command = strfmt("vqround export --model {} --format dequantized --out {} && {}", shell_word(folder), copy,
                           runtime.command);
  return runtime;
}

/// llama-cli only chats, and llama-completion continues a text.
Runtime in_llama_cpp(const Checkpoint& source, const Scheme& scheme, const std::string& file) {
  const bool chats = read_tokenizer_config(source.files()).chat_templates.contains("default");
  const bool has_q2_0 = std::ranges::any_of(quantized_layers(source.config, scheme.grid), [&](const MatrixSpec& layer) {
    return ggml_layout(smallest_block_type(scheme.of(layer), layer).id).value().name == "Q2_0";
  });
  const GgufSpec& gguf = source.config.gguf;
  std::string remark;
  const auto add = [&](const std::string& sentence) { remark += (remark.empty() ? "" : " ") + sentence; };
  if (has_q2_0) add("Ollama and older builds of llama.cpp lack the type Q2_0; --widen avoids it.");
  if (source.draft && scheme.grid.draft_type &&
      (gguf.architecture == "deepseek2" || gguf.architecture == "nemotron_h_moe"))
    add("Older builds of llama.cpp refuse this family's draft head; --set grid.all_parts=false leaves it out.");
  if (!gguf.remark.empty()) add("Note that " + gguf.remark + ".");
  return {"llama.cpp",
          chats ? "llama-cli -m " + file : strfmt(R"(llama-completion -m {} -p "Once upon a time" -n 64)", file),
          remark};
}

/// llama.cpp on an export of `folder`, and whether that keeps the width. Nothing if the model cannot be exported.
std::optional<std::pair<Runtime, bool>> after_export(const Checkpoint& source, const Scheme& written,
                                                     const std::filesystem::path& folder) try {
  if (written.format == Format::dequantized) return {};
  const std::filesystem::path file = export_name(folder, ".gguf");
  const Scheme scheme = choose_scheme(source, written.grid, {file, Format::gguf});
  check_source(source, Format::gguf);
  double stored_bits = 0, chosen_bits = 0, weights = 0;
  for (const MatrixSpec& layer : quantized_layers(source.config, scheme.grid)) {
    stored_bits += 8 * static_cast<double>(smallest_block_type(scheme.of(layer), layer).bytes_for(layer.weights()));
    chosen_bits += static_cast<double>(written.of(layer).grid.bits * layer.weights());
    weights += static_cast<double>(layer.weights());
  }
  Runtime runtime = in_llama_cpp(source, scheme, shell_word(file));
  runtime.command = strfmt("vqround export --model {} --format gguf --out {} && {}", shell_word(folder),
                           shell_word(file), runtime.command);
  const bool keeps_width = stored_bits < chosen_bits + weights;
  if (!keeps_width) {
    runtime.remark =
        strfmt("That file takes {:.1f} bits a weight. For a smaller and better one, quantize with --format gguf.",
               stored_bits / weights);
  }
  return std::pair(runtime, keeps_width);
} catch (const InputError&) {
  return {};
}

}  // namespace

std::vector<Runtime> runtimes(const Checkpoint& source, const GridOptions& grid, const Output& output) {
  const Scheme scheme = choose_scheme(source, grid, output);
  const std::string model = shell_word(output.path);
  if (scheme.format == Format::gguf) return {in_llama_cpp(source, scheme, model)};

  if (scheme.format == Format::mlx)
    return {{"mlx-lm", strfmt(R"(mlx_lm.generate --model {} --prompt "Once upon a time")", model)}};

  enum class Rank { as_written, packed_after_export, packed_on_cuda, wider, expanded };
  std::multimap<Rank, Runtime> ranked;
  const bool is_packed = scheme.format == Format::compressed_tensors;
  const bool is_misread =
      is_packed && (!source.config.loader_takes_packed || (grid.type == GridType::nvfp4 && has_experts(source.config)));
  ranked.emplace(is_packed ? Rank::expanded : Rank::as_written,
                 is_misread ? in_transformers_as_floats(source, output.path) : in_transformers(source, scheme, model));
  if (const auto vllm = in_vllm(source.config, scheme, model))
    ranked.emplace(vllm->name == "vLLM" ? Rank::as_written : Rank::packed_on_cuda, *vllm);
  if (const auto llama = after_export(source, scheme, output.path))
    ranked.emplace(llama->second ? Rank::packed_after_export : Rank::wider, llama->first);
  if (ranked.begin()->first == Rank::expanded)
    ranked.begin()->second.remark +=
        " vLLM and llama.cpp keep the width, but need groups and layer sides that 32 divides.";
  std::vector<Runtime> found;
  found.reserve(ranked.size());
  for (auto& [rank, runtime] : ranked) found.push_back(std::move(runtime));
  return found;
}

}  // namespace vqround
