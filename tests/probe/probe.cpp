// Shows the interop tests what the commands do not print. Each mode writes one safetensors file.
//   probe logits MODEL OUT ID...              the logits of those tokens
//   probe gradient MODEL OUT ID...            the gradient of their summed log-probability by the embedding
//   probe trace MODEL OUT STEPS KEY=VALUE...  the state of the paper preset at each stage and step
//   probe sums MODEL OUT KEY=VALUE...         what the processes of a run sum: the Hessians, and one step's gradients
//   probe choices MODEL OUT TASK LIMIT        the log-probability of each choice of each question

#include <ATen/ops/tensor.h>

#include <cstdio>

#include "base/strings.h"
#include "eval/choices.h"
#include "model/load/tensors.h"
#include "pipeline/quantize.h"
#include "plan/locate.h"
#include "plan/models.h"
#include "solver/blocks.h"
#include "stages/cluster.h"
#include "stages/parts/choose_grid.h"
#include "tune/distillation.h"
#include "tune/trainer.h"
#include "weights/safetensors.h"

namespace vqround {
namespace {

class Dump {
 public:
  explicit Dump(std::filesystem::path file) : file_(std::move(file)) {}

  const std::filesystem::path& file() const { return file_; }

  void add(const std::string& name, const Tensor& tensor) {
    const StoredTensor values = as_stored(tensor.detach().to(at::kFloat).clone());
    sources_.push_back({name, DType::f32, values.shape, [values](FileWriter& file) { file.write(values.bytes); }});
  }
  void write() const { write_safetensors(file_, sources_); }

 private:
  std::filesystem::path file_;
  std::vector<TensorSource> sources_;
};

void dump_logits(const std::string& folder, const std::vector<std::string>& ids, Dump& dump) {
  Tokens tokens;
  for (const std::string& id : ids) tokens.push_back(std::stoi(id));
  const Decoder model = load_any_decoder(open_model(locate_any_model({folder}, ModelFiles::all)));
  dump.add("logits", model.logits(model.hidden(token_tensor({tokens})))[0]);
}

void dump_gradient(const std::string& folder, const std::vector<std::string>& ids, Dump& dump) {
  Tokens tokens;
  for (const std::string& id : ids) tokens.push_back(std::stoi(id));
  const Tensor window = token_tensor({tokens});
  Decoder model = load_any_decoder(open_checkpoint(folder));
  const Tensor table = model.embedding->matrix().clone().requires_grad_();
  model.embedding = float_linear(table);
  model.logits(model.hidden(window))[0].log_softmax(1).gather(1, window.slice(1, 1).t()).sum().backward();
  dump.add("gradient", table.grad());
}

void dump_choices(const std::string& folder, const std::vector<std::string>& words, Dump& dump) {
  const Decoder model = load_any_decoder(open_checkpoint(folder));
  const auto questions =
      read_task(words.at(0), Tokenizer::load(folder), std::stoi(words.at(1)), model.config->positions);
  const auto scores = score_choices(model, questions);
  for (size_t i = 0; i < scores.size(); ++i) dump.add(std::to_string(i), at::tensor(scores[i]));
  dump.add("accuracy", at::tensor({accuracy(questions, scores, false).mean, accuracy(questions, scores, true).mean}));
}

void dump_trace(const std::string& folder, const std::vector<std::string>& words, Dump& dump) {
  QuantizeRequest request = {folder, Recipe("paper"), {dump.file().parent_path() / "unused"}, {}};
  request.recipe.set("calibration.spread", "false");
  for (size_t i = 1; i < words.size(); ++i) {
    request.recipe.set(words[i].substr(0, words[i].find('=')), words[i].substr(words[i].find('=') + 1));
  }
  const Job job = prepare(request, at::kCPU, {});
  const Settings& settings = job.settings();
  const Context context = context_for(job, ProcessGroup(at::kCPU));
  const Tensor& windows = job.text.windows.tokens;
  dump.add("windows", windows);
  const auto name = [&](MatrixId id) { return job.checkpoint.config.matrix(id).name; };

  const FloatModel model = TransformStage(context).run(job.checkpoint);
  const ModelGrid grid = {model.decoder.config,
                          choose_grid(model.decoder, settings.grid, settings.mix, job.budget, context),
                          job.scale_types};
  const Clustered clustered = ClusterStage(context).run(InitializeStage(context).run(model, grid, {}));
  Student student;
  SpillAllocator allocator(at::kCPU, {}, {});
  for (int64_t block = 0; block < grid.config->block_count(); ++block) {
    for (const auto& [id, rounded] : clustered.start.block(block).layers)
      dump.add("codes/" + name(id), harden(rounded).codes);
    clustered.layers(block, [&](MatrixId id, SoftLayer layer) {
      dump.add("indices/" + name(id), layer.fixed.indices);
      add_layer(student, id, std::move(layer), allocator, false);
    });
  }

  const Decoder& teacher = model.decoder;
  const Distillation objective(as_student(teacher, student), {{windows}, teacher.hidden(windows), teacher.head},
                               {.kept_blocks = 1}, settings.tune.temperature, at::kFloat);
  Trainer trainer(student, objective, settings.tune, context.processes);
  for (int64_t step = 0; step < std::stoi(words[0]); ++step) {
    dump.add(strfmt("loss/{}", step), trainer.find_gradients({step % windows.size(0)}, step) * windows.size(1));
    for (const auto& [id, layer] : student.layers) {
      dump.add(strfmt("codebook/{}/{}", step, name(id)), layer.parameters[0]);
      dump.add(strfmt("gradient/{}/{}", step, name(id)), layer.parameters[0].grad());
    }
    trainer.update(step);
  }
  for (const auto& [id, layer] : student.layers) dump.add("final/" + name(id), current_rounding(layer, false).position);
}

/// The start comes from the work directory beside OUT, so runs with any number of processes share it.
void dump_sums(const std::string& folder, const std::vector<std::string>& words, Dump& dump) {
  QuantizeRequest request = {folder, Recipe(), {dump.file().parent_path() / "unused"}, {}};
  for (const std::string& word : words)
    request.recipe.set(word.substr(0, word.find('=')), word.substr(word.find('=') + 1));
  const Launch launch = read_launch();
  const ProcessGroup processes(at::kCPU, launch);
  const Job job = prepare(request, at::kCPU, launch);
  const Settings& settings = job.settings();
  const Context context = context_for(job, processes);
  const TokenBatch& windows = job.text.windows;
  const FloatModel model = TransformStage(context).run(job.checkpoint);
  const Decoder& teacher = model.decoder;
  const GradientsStage gradients(context);
  StatisticStage::collect(model, {&gradients});
  const ModelGrid grid = {model.decoder.config,
                          choose_grid(model.decoder, settings.grid, settings.mix, job.budget, context),
                          job.scale_types};

  HiddenStates states(teacher, windows, HiddenStates::Follow::exact, SpillAllocator(at::kCPU, {}, {}), processes);
  Initializer initializer(states, grid.options, {.compensate = true, .sweeps = 1}, grid.scale_types);
  for (const Block& block : teacher.blocks) {
    initializer.visit_tasks(block, [&](const SolverTask& task) {
      const Hessian& hessian = *task.hessian;
      for (const int64_t index : task.matrices)
        dump.add("hessian/" + block.spec().matrices[index].name,
                 hessian.diagonal.diag() - hessian.descent * hessian.diagonal);
    });
  }

  const Clustered clustered = ClusterStage(context).run(InitializeStage(context).run(model, grid, {}));
  Student student;
  SpillAllocator allocator(at::kCPU, {}, {});
  for (int64_t block = 0; block < grid.config->block_count(); ++block)
    clustered.layers(block,
                     [&](MatrixId id, SoftLayer layer) { add_layer(student, id, std::move(layer), allocator, true); });
  const Distillation objective(as_student(teacher, student), {windows, teacher.hidden(windows.tokens), teacher.head},
                               {.kept_blocks = 1}, settings.tune.temperature, at::kFloat);
  Trainer trainer(student, objective, settings.tune, processes);
  dump.add("loss", trainer.find_gradients({0, 1, 2, 3, 4}, 0));
  for (const auto& [id, layer] : student.layers) {
    dump.add("codebook gradient/" + grid.config->matrix(id).name, layer.parameters[0].grad());
    dump.add("scale gradient/" + grid.config->matrix(id).name, layer.log_scale.grad());
  }
  processes.shutdown();
}

}  // namespace
}  // namespace vqround

int main(int argc, char** argv) try {
  const std::vector<std::string> words(argv, argv + argc);
  const std::map<std::string, decltype(&vqround::dump_logits)> modes = {{"logits", vqround::dump_logits},
                                                                        {"gradient", vqround::dump_gradient},
                                                                        {"trace", vqround::dump_trace},
                                                                        {"sums", vqround::dump_sums},
                                                                        {"choices", vqround::dump_choices}};
  vqround::Dump dump(words.at(3));
  modes.at(words.at(1))(words.at(2), {words.begin() + 4, words.end()}, dump);
  if (vqround::read_launch().rank == 0) dump.write();
  return 0;
} catch (const std::exception& error) {
  std::fputs(error.what(), stderr);
  return 1;
}
