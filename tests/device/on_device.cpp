#include "device/on_device.h"

#include <c10/util/ScopeExit.h>

#include <nlohmann/json.hpp>

#include "base/log.h"
#include "kernels/cuda/kernels.h"
#include "kernels/dispatch.h"
#include "model/load/tensors.h"
#include "stages/parts/run_estimate.h"
#include "support/checks.h"
#include "weights/safetensors.h"

namespace vqround {
namespace {

/// GPT-2 stores its matrices transposed, and attention's three readers as one.
StoredTensors gpt2_tensors(int64_t inner) {
  constexpr int64_t hidden = 32;
  StoredTensors tensors;
  const auto add = [&](const std::string& name, const std::vector<int64_t>& shape, double mean = 0) {
    tensors["transformer." + name] = as_stored(normal(shape, tensors.size()) * 0.15 + mean);
  };
  const auto add_module = [&](const std::string& name, const std::vector<int64_t>& shape) {
    add(name + ".weight", shape, shape.size() == 1 ? 1 : 0);
    add(name + ".bias", {shape.back()});
  };
  add("wte.weight", {96, hidden});
  add("wpe.weight", {64, hidden});
  add_module("ln_f", {hidden});
  for (const std::string block : {"h.0.", "h.1."}) {
    add_module(block + "ln_1", {hidden});
    add_module(block + "ln_2", {hidden});
    add_module(block + "attn.c_attn", {hidden, 3 * hidden});
    add_module(block + "attn.c_proj", {hidden, hidden});
    add_module(block + "mlp.c_fc", {hidden, inner});
    add_module(block + "mlp.c_proj", {inner, hidden});
  }
  return tensors;
}

}  // namespace

void PrintTo(const Case& c, std::ostream* out) {  // NOLINT(readability-identifier-naming)
  *out << c.family << " " << c.preset << (c.spills ? " spilled" : "") << (c.on_twins ? " on twins" : "");
  for (const auto& [key, value] : c.changes) *out << " " << key << "=" << value;
}

std::string DeviceRun::output() const {
  for (const std::string& name : names_in(job.plan.out)) {
    if (name.ends_with(".safetensors") || name.ends_with(".gguf")) return content_of(job.plan.out / name);
  }
  throw std::logic_error("the run wrote no weights");
}

OnDevice::OnDevice() : device(test_device()) {
  set_threads(1);
  set_quiet(true);
}

OnDevice::~OnDevice() {
  cuda::on_host_launch = nullptr;
  trust_hand_kernels(device, true);
}

DeviceRun OnDevice::start(const Case& c, Device where, const std::filesystem::path& work_dir) {
  // With a type, one matrix of each block has rows that a K type's blocks divide.
  const bool has_size = c.changes.contains("grid.size");
  const bool has_type = has_size || c.changes.contains("grid.type");
  Json shape = {{"eos_token_id", 0}};
  if (has_type) shape.update({{"intermediate_size", 256}, {"ffn_dim", 256}});
  if (has_type && c.family == "gemma4_text") shape["hidden_size_per_layer_input"] = 32;
  if (c.family == "gpt2")
    shape.update(
        {{"n_embd", 32}, {"n_layer", 2}, {"n_head", 4}, {"n_positions", 64}, {"n_inner", has_type ? 256 : 48}});
  shape.update(parse_json(c.shape, "shape"));
  const Checkpoint checkpoint = tiny_checkpoint(c.family, shape.dump());
  const std::filesystem::path folder = scratch_.path() / std::to_string(++runs_);
  scratch_.write(folder / "model/config.json", json_document(*checkpoint.json));
  scratch_.write(folder / "model/tokenizer.json",
                 R"({"pre_tokenizer": {"type": "ByteLevel", "add_prefix_space": false},
                     "model": {"type": "BPE", "vocab": {"a": 0, "b": 1, "c": 2, "ab": 3}, "merges": ["a b"]}})");
  StoredTensors weights = c.family == "gpt2" ? gpt2_tensors(shape["n_inner"]) : checkpoint.tensors;
  if (shape.contains("mtp_num_hidden_layers")) {
    for (const TensorSpec& tensor : all_tensors(*checkpoint.config.draft_head))
      weights[tensor.name] = as_stored(normal(tensor.shape, weights.size()) * 0.15);
  }
  std::vector<TensorSource> tensors;
  for (const auto& [name, tensor] : weights) {
    const StoredTensor stored = is_float(tensor.type) ? as_stored(as_tensor(tensor).to(c.stored)) : tensor;
    tensors.push_back({name, stored.type, stored.shape, [stored](FileWriter& file) { file.write(stored.bytes); }});
  }
  write_safetensors(folder / "model/model.safetensors", tensors);

  Changes all = c.changes;
  all.insert({{"calibration.data", "self"},
              {"calibration.samples", "6"},
              {"calibration.seqlen", "16"},
              {"tune.steps", "3"},
              {"codebook.size", "32"},
              {"codebook.dim", "4"},
              {"codebook.iterations", "2"},
              {"tune.precision", "fp32"},
              {"tune.checkpoint_seconds", "0"}});
  Random random(0);
  std::string letters(6 * std::stoi(all["calibration.seqlen"]), 'a');
  for (char& letter : letters) letter = static_cast<char>('a' + random.below(3));
  const std::string text = scratch_.write(folder / "text", letters);
  if (all["calibration.data"] != "self") all["calibration.data"] = text;

  const Format format = has_size ? Format::gguf : Format::dequantized;
  QuantizeRequest request = {folder / "model", Recipe(c.preset), {folder / "out", format}, {text}};
  request.eval_soft = c.scores == Measuring::after_each_stage;
  if (c.scores == Measuring::none) request.eval.clear();
  request.work_dir = work_dir;
  for (const auto& [key, value] : all) request.recipe.set(key, value);
  const Job job = prepare(request, at::kCPU, Launch());
  Context context = context_for(job, ProcessGroup(where));
  const double limit = c.spills ? 0 : 1e12;
  context.memory = MemoryPlan(
      estimate_run(job.checkpoint, job.settings(),
                   {!where.is_cpu(), 1, !request.eval.empty(), {limit, limit}, c.on_twins, request.eval_soft, true}));
  trust_hand_kernels(device, !c.on_twins);
  return {job, context};
}

void OnDevice::break_kernel(const std::type_info& kernel) {
  cuda::on_host_launch = [&kernel](const std::type_info& launched, int64_t threads) {
    return launched == kernel ? threads / 2 : threads;
  };
}

std::string said_during(const std::function<void()>& work) {
  std::string said;
  {
    testing::internal::CaptureStderr();
    const auto release = c10::make_scope_exit([&] { said = testing::internal::GetCapturedStderr(); });
    work();
  }
  return said;
}

}  // namespace vqround
