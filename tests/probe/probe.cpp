// Shows the interop tests what the commands do not print. Each mode writes one safetensors file.
//   probe logits MODEL OUT ID...              the logits of those tokens
//   probe trace MODEL OUT STEPS KEY=VALUE...  the state of the paper preset at each stage and step

#include <cstdio>

#include "base/strings.h"
#include "io/safetensors.h"
#include "model/stored.h"
#include "pipeline/models.h"
#include "pipeline/preflight.h"
#include "pipeline/settings.h"
#include "quant/initializer.h"
#include "rounding/codebook.h"
#include "tune/trainer.h"

namespace vqround {
namespace {

class Dump {
 public:
  void add(const std::string& name, const Tensor& tensor) {
    const Tensor values = tensor.detach().to(at::kFloat).contiguous().clone();
    sources_.push_back({name, DType::f32, values.sizes().vec(), [values](FileWriter& file) {
                          file.write(std::string_view(static_cast<const char*>(values.data_ptr()), values.nbytes()));
                        }});
  }
  void write(const std::filesystem::path& file) const { write_safetensors(file, sources_); }

 private:
  std::vector<TensorSource> sources_;
};

void dump_logits(const std::string& folder, const std::vector<std::string>& ids, Dump& dump) {
  Tokens tokens;
  for (const std::string& id : ids) tokens.push_back(std::stoi(id));
  const Decoder model = load_any_decoder(open_checkpoint(folder));
  dump.add("logits", model.head->forward(model.hidden(token_tensor({tokens})))[0]);
}

void dump_trace(const std::string& folder, const std::vector<std::string>& words, Dump& dump) {
  QuantizeRequest request;
  request.model = folder;
  request.device = "cpu";
  request.recipe = Recipe("paper");
  for (size_t i = 1; i < words.size(); ++i) {
    request.recipe.set(words[i].substr(0, words[i].find('=')), words[i].substr(words[i].find('=') + 1));
  }
  const Job job = prepare(request);
  const Settings& settings = job.plan.recipe.settings();
  dump.add("windows", job.windows);

  std::map<LayerId, std::string> names;
  for (const LayerShape& layer : all_layers(job.checkpoint.config)) names[layer.id] = layer.name;
  Rounding rounding;
  for (Initializer initializer(job.model, job.windows, settings.grid, settings.init, {}, job.device);
       !initializer.done();) {
    for (const auto& [id, rounded] : initializer.next_block()) {
      rounding[id] = cluster(rounded, settings.codebook, 0);
      dump.add("codes/" + names[id], harden(rounded).codes);
      dump.add("indices/" + names[id], rounding[id].cells.indices);
    }
  }

  const Lessons lessons = teach(job.model, job.windows, job.device);
  Trainer trainer(job.model, rounding, settings.tune);
  for (int64_t step = 0; step < std::stoi(words[0]); ++step) {
    const int64_t window = step % lessons.size();
    dump.add(strfmt("loss/{}", step), at::ones({1}) * trainer.find_gradients(lessons.slice(window, window + 1), step));
    for (const auto& [id, layer] : rounding) {
      dump.add(strfmt("codebook/{}/{}", step, names[id]), layer.parameterization->parameters()[0]);
      dump.add(strfmt("gradient/{}/{}", step, names[id]), layer.parameterization->parameters()[0].grad());
    }
    trainer.update(step);
  }
  for (const auto& [id, layer] : harden(rounding)) dump.add("final/" + names[id], layer.codes);
}

}  // namespace
}  // namespace vqround

int main(int argc, char** argv) try {
  const std::vector<std::string> words(argv, argv + argc);
  const auto mode = words.at(1) == "logits" ? vqround::dump_logits : vqround::dump_trace;
  const std::string& out = words.at(3);
  vqround::Dump dump;
  mode(words.at(2), {words.begin() + 4, words.end()}, dump);
  dump.write(out);
  return 0;
} catch (const std::exception& error) {
  std::fputs(error.what(), stderr);
  return 1;
}
