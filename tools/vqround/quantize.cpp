#include <algorithm>
#include <memory>

#include "base/errors.h"
#include "base/log.h"
#include "calibration/split.h"
#include "command.h"
#include "distributed/launch.h"
#include "export/scheme.h"
#include "pipeline/ladder.h"
#include "plan/locate.h"
#include "recipe/builtin.h"
#include "recipe/keys.h"

namespace vqround {
namespace {

using Assignments = std::vector<std::pair<std::string, std::string>>;

struct QuantizeArguments {
  QuantizeRequest request;
  std::string preset = "default";
  std::optional<std::string> config;
  Assignments sets;
  Assignments flags;
  bool has_format = false;
  bool dry_run = false;
  bool only_downloads = false;
};

bool was_typed(const QuantizeArguments& arguments, const std::string& key) {
  const auto has_key = [&](const Assignments& all) {
    return std::ranges::count(all, key, &Assignments::value_type::first) > 0;
  };
  return has_key(arguments.sets) || has_key(arguments.flags);
}

/// Takes the value of --type out of the flags, if it asks for a ladder.
std::optional<std::string> take_ladder(QuantizeArguments& arguments) {
  const auto typed = std::ranges::find(arguments.flags, "grid.type", &Assignments::value_type::first);
  std::string types = typed != arguments.flags.end() ? typed->second : "";
  if (!asks_for_ladder(types, arguments.request.output.path)) return {};
  if (types.empty())
    refuse("--out {} holds a ladder: name the types to add with --type", quote(arguments.request.output.path));
  if (was_typed(arguments, "grid.bits") || was_typed(arguments, "grid.size"))
    refuse("each type has its own width and size: leave out --bits and --size");
  arguments.flags.erase(typed);
  return types;
}

/// Flags beat --set, which beats --config, which beats --preset.
Recipe resolve_recipe(const QuantizeArguments& arguments) {
  Recipe recipe(arguments.preset);
  if (arguments.config) recipe.load(*arguments.config);
  for (const auto& [key, value] : arguments.sets) recipe.set(key, value);
  for (const auto& [key, value] : arguments.flags) recipe.set(key, value);
  // Even --group-size 0, which the recipe cannot tell from none, asks for the integer grid.
  if (recipe.settings().is_type_open && was_typed(arguments, "grid.group_size") &&
      arguments.request.output.format != Format::mlx)
    recipe.set("grid.type", "int");
  return recipe;
}

/// A size decides each matrix's width or type.
void check_size_flags(const QuantizeArguments& arguments) {
  if (was_typed(arguments, "grid.bits")) refuse("--size chooses the widths: leave out --bits");
  for (const Assignments& typed : {arguments.sets, arguments.flags}) {
    for (const auto& [key, value] : typed) {
      const bool is_one_type =
          key == "grid.type" && !traits_of(find_grid_type(value).value_or(GridType::integer)).is_configurable();
      if (is_one_type)
        refuse("--size chooses the types, so they cannot all be {}: leave out --type, and give --format gguf", value);
    }
  }
  const bool names_mix =
      was_typed(arguments, "grid.type") && !arguments.request.recipe.settings().grid.traits().is_configurable();
  if (names_mix && was_typed(arguments, "grid.size"))
    refuse("a llama.cpp mix such as Q4_K_M already sets the size: leave out --type or --size");
}

void check_fit_flags(const QuantizeArguments& arguments) {
  for (const char* key : {"grid.bits", "grid.size", "grid.type"}) {
    if (was_typed(arguments, key)) refuse("--fit chooses the size and the types: leave out --bits, --size and --type");
  }
  if (arguments.has_format && !traits_of(arguments.request.output.format).is_gguf)
    refuse("--fit counts the memory of llama.cpp, so it writes GGUF: leave out --format, or use --size");
}

/// A type decides the width and the format, so flags that ask for others would be ignored.
void check_type_flags(const QuantizeArguments& arguments) {
  const GridOptions& grid = arguments.request.recipe.settings().grid;
  const MixOptions& mix = arguments.request.recipe.settings().mix;
  if (arguments.request.fit > 0) check_fit_flags(arguments);
  if (mix.has_size()) check_size_flags(arguments);
  if (mix.named_size && arguments.has_format) check_type_format(mix.named_size->base, arguments.request.output.format);
  if (grid.traits().is_configurable()) return;
  const GridTraits& traits = traits_of(grid.type);
  if (was_typed(arguments, "grid.bits") && grid.bits != traits.width()) {
    refuse("{} has {} bits, not {}: leave out --bits, or give --type auto", traits.name, traits.width(), grid.bits);
  }
  if (arguments.has_format) check_type_format(grid.type, arguments.request.output.format);
}

/// A flag that changes nothing is most likely a misunderstanding of the preset.
void note_idle_flags(const Assignments& flags, const Settings& settings) {
  std::vector<std::string> idle;
  const bool reads_text = split_windows(settings).reads_text();
  for (const auto& [name, value] : flags) {
    const bool is_idle =
        name == "calibration.data" || name == "calibration.samples"
            ? !reads_text
            : (name == "tune.steps" || name.starts_with("codebook.")) && settings.tune.rounding == Learned::none;
    const std::string& names = std::ranges::find(recipe_keys(), name, &Key::name)->flag;
    if (is_idle) idle.push_back(names.substr(0, names.find(',')));
  }
  if (!idle.empty()) note("preset {} has no use for {}", settings.preset, join(idle));
}

void print_plan(const Plan& plan) {
  for (const Key& key : recipe_keys()) print(strfmt("{:<30}{}\n", key.name, value_text(key, plan.recipe.settings())));
  print(strfmt("\n{:<30}{}\n", "output", plan.out.string()));
  print(strfmt("{:<30}{}\n", "parameters", plan.parameters));
  print(strfmt("{:<30}{}\n", "trainable parameters", plan.trainable_parameters));
  print(strfmt("{:<30}{:.3f}\n", "bits per weight", plan.bits_per_weight));
  print(strfmt("{:<30}about {}\n", "memory", human_bytes(plan.memory_bytes)));
  if (plan.device_memory_bytes > 0)
    print(strfmt("{:<30}about {}\n", "GPU memory", human_bytes(plan.device_memory_bytes)));
  print(strfmt("{:<30}{}\n", "disk", human_bytes(plan.disk_bytes)));
  if (plan.runtime_memory_bytes > 0)
    print(strfmt("{:<30}about {}\n", "memory in llama.cpp", human_bytes(plan.runtime_memory_bytes)));
  print(strfmt("{:<30}up to about {} in {}\n", "work directory", human_bytes(plan.work_bytes), plan.work_dir.string()));
  if (plan.seconds) print(strfmt("{:<30}about {} on this CPU\n", "time", human_duration(*plan.seconds)));
}

void print_run(const QuantizeResult& result) {
  double seconds = 0;
  for (const StageTime& time : result.times) seconds += time.seconds;
  print(strfmt("wrote {}: {}, {:.3f} bits per weight, in {} with {} of memory\n", result.plan.out.string(),
               human_bytes(result.plan.disk_bytes), result.plan.bits_per_weight, human_duration(seconds),
               human_bytes(result.peak_memory_bytes)));
  if (!result.reused.empty()) print(strfmt("reused: {}\n", join(result.reused)));
  if (const auto& scores = result.validation) {
    const std::string dropped =
        scores->kept_step == 0 ? strfmt(" (tuning reached {:.4f}, and was dropped)", scores->last) : "";
    print(strfmt("validation KL: {:.4f} before tuning, {:.4f} after{}\n", scores->before, scores->after, dropped));
  }
  for (const EvalResult& eval : result.eval) print_eval(eval);
  for (const SoftEval& eval : result.soft_eval) {
    print(strfmt("{}, after {}: perplexity {:.2f} soft, {:.2f} hard\n", eval.data, eval.after, eval.soft, eval.hard));
  }
  print_runtimes(result.runtimes);
}

std::vector<Flag> recipe_flags(QuantizeArguments& arguments) {
  const auto take_set = [&arguments](const std::string& value) {
    const size_t equals = value.find('=');
    if (equals == std::string::npos) refuse("--set is {}, but must be KEY=VALUE, as in tune.steps=500", quote(value));
    arguments.sets.emplace_back(trim(value.substr(0, equals)), value.substr(equals + 1));
  };
  std::vector<Flag> flags;
  const Recipe usual;
  for (const Key& key : recipe_keys()) {
    if (key.flag.empty()) continue;
    const std::string value = value_text(key, usual.settings());
    const bool is_toggle = value == "false";
    flags.push_back({key.flag,
                     std::isdigit(value[0]) != 0 || key.flag == "--data-seed" ? "N"
                     : key.flag == "--type"                                   ? "T"
                     : key.flag == "--size"                                   ? "SIZE"
                                                                              : "DATA",
                     is_toggle ? key.help : strfmt("{} [{}]", key.help, value),
                     [&arguments, &key](const std::string& typed) { arguments.flags.emplace_back(key.name, typed); },
                     is_toggle               ? Flag::Kind::toggle
                     : key.flag == "--calib" ? Flag::Kind::several
                                             : Flag::Kind::optional});
  }
  flags.push_back({"--preset", "NAME",
                   "The method, from the list below; it sets the values in brackets above [default]",
                   [&arguments](const std::string& value) { arguments.preset = value; }});
  flags.push_back({"--config", "FILE", "A JSON recipe, or an earlier run's vqround.json",
                   [&arguments](const std::string& value) { arguments.config = value; }});
  flags.push_back({"--set", "KEY=VALUE", "Change a recipe key, from the list below; may be repeated", take_set,
                   Flag::Kind::repeated});
  return flags;
}

std::string quantize_footer() {
  std::string text = "Presets:\n";
  for (const auto& [name, file] : builtin_presets()) {
    const std::string_view comment = file.substr(file.find("//") + 2);
    text += strfmt("  {:<19}{}\n", name, trim(comment.substr(0, comment.find('\n'))));
  }
  text += strfmt("\nAliases of models:\n  {}\n", join(model_aliases()));
  text += "\nRecipe keys, with their values in the default preset:\n";
  const Recipe usual;
  for (const Key& key : recipe_keys()) {
    text += strfmt("  {:<36}{} ({})\n", key.name + "=" + value_text(key, usual.settings()), key.help, key.allowed);
  }
  return text + R"(
Flags beat --set, which beats --config, which beats --preset.
When the same command is given again, a run that was stopped resumes, and one that has finished prints its result.
)" + std::string(data_help) +
         R"(
The defaults suit a GPU: on a CPU, start with --seqlen 256.

Examples:
  vqround quantize --model llama-7b --bits 3 --eval wikitext2 --eval c4
  vqround quantize --model qwen3-4b --type Q4_K_M --calib mix=3,chats.jsonl --eval mix
  vqround quantize --model qwen3-4b --type IQ2_M,IQ3_XXS,Q4_K_M --out Qwen3-4B-GGUF
  vqround quantize --model qwen3-4b --fit 4GB --context 8192
  vqround quantize --model qwen3-4b --format mlx --bits 3
  vqround quantize --model ./my-model --calib self --type Q4_K_M --out my-model.gguf
  vqround quantize --model qwen3-4b --adapter ./my-lora --calib chats.jsonl --format gguf --size 2GB
  vqround quantize --model llama2-7b --preset best --bits 3.25 --max-memory 16GB --dry-run
  torchrun --nproc-per-node 8 --no-python vqround quantize --model llama2-13b --set tune.batch=8)";
}

}  // namespace

Command quantize_command() {
  const auto arguments = std::make_shared<QuantizeArguments>();
  QuantizeRequest& request = arguments->request;
  std::vector<Flag> flags = recipe_flags(*arguments);
  flags.insert(flags.begin(), {model_flag(request.model), adapter_flag(request.adapter)});
  flags.push_back({"--out", "DIR", "Where to write [a folder named after the model and the settings]",
                   [&request](const std::string& value) { request.output.path = value; }});
  for (Flag& flag : format_flags(request.output, Flag::Kind::optional)) {
    if (flag.names == "--format") {
      flag.take = [arguments, take = flag.take](const std::string& value) {
        take(value);
        arguments->has_format = true;
      };
    }
    flags.push_back(std::move(flag));
  }
  flags.push_back(size_flag("--fit", "Write the best GGUF file that llama.cpp runs in this much memory", request.fit));
  flags.push_back(
      count_flag("--context", "The tokens that llama.cpp is to keep in that memory [8192]", request.context));
  flags.push_back({"--eval", "DATA", "Measure the result's perplexity, and its KL to the float model; may be repeated",
                   [&request](const std::string& value) { request.eval.push_back(value); }, Flag::Kind::repeated});
  flags.push_back(count_flag("--eval-seqlen", "Tokens in a window of --eval [--seqlen]", request.eval_seqlen));
  flags.push_back({"--eval-soft", "", "With --eval, also measure the soft and the hard rounding after each stage",
                   [&request](const std::string&) { request.eval_soft = true; }, Flag::Kind::toggle});
  flags.push_back({"--eval-protocol", "P", "paper or bos, as --protocol of vqround eval [auto]",
                   [&request](const std::string& value) { request.eval_protocol = value; }});
  flags.push_back({"--log", "FILE", "Write each step's loss and each validation KL as JSON lines while tuning",
                   [&request](const std::string& value) { request.log = value; }});
  flags.push_back({"--save-codebooks", "FILE",
                   "Write the codebooks, before and after tuning, and their indices as safetensors",
                   [&request](const std::string& value) { request.codebooks = value; }});
  flags.push_back({"--work-dir", "DIR",
                   "Where stages are kept, to resume and to reuse [.vqround-work beside the output]",
                   [&request](const std::string& value) { request.work_dir = value; }});
  flags.push_back(size_flag("--max-memory",
                            "Offload tensors to keep GPU memory (RAM without a GPU) below this size [what is free]",
                            request.max_memory));
  flags.push_back({"--dry-run", "", "Print the recipe and what the run would need, and stop",
                   [arguments](const std::string&) { arguments->dry_run = true; }, Flag::Kind::toggle});
  flags.push_back(download_flag(arguments->only_downloads));

  const auto run = [arguments](const Shared& shared) {
    const std::optional<std::string> ladder = take_ladder(*arguments);
    arguments->request.recipe = resolve_recipe(*arguments);
    if (!ladder) check_type_flags(*arguments);
    arguments->request.device = shared.device;
    const bool is_lead = read_launch().rank == 0;
    if (is_lead) note_idle_flags(arguments->flags, arguments->request.recipe.settings());
    if (arguments->only_downloads) {
      if (arguments->dry_run) refuse("--dry-run fetches no weights, and --download-only fetches all: leave out one");
      if (!is_lead) return;
      ladder ? download_ladder(arguments->request, *ladder) : download(arguments->request);
      return print_downloaded(shared);
    }
    if (arguments->dry_run) {
      if (!is_lead) return;
      if (ladder) return print_ladder_plan(arguments->request, *ladder, shared);
      const Plan planned = plan(arguments->request);
      return shared.json ? print(json(planned) + "\n") : print_plan(planned);
    }
    if (ladder) return run_ladder(arguments->request, *ladder, shared);
    const QuantizeResult result = quantize(arguments->request);
    if (!is_lead) return;
    note("the work directory {} holds {}; delete it when no run needs it any more", quote(result.plan.work_dir),
         human_bytes(result.work_dir_bytes));
    return shared.json ? print(json(result) + "\n") : print_run(result);
  };
  return {"quantize",
          "Turn a model into weights of 1.6 to 8 bits",
          flags,
          quantize_footer(),
          run,
          {{{"--data", "--dataset", "--calib-data", "--calibration-data"},
            "name calibration text with --calib, and text to score with --eval"},
           {{"--method", "--scheme", "--algorithm"}, "choose a method with --preset"},
           {{"--column", "--text-column", "--split"}, "write it after the data, as in --calib DATA:SPLIT#COLUMN"},
           {{"--lora", "--peft"}, "use --adapter"},
           {{"--asym"}, "grids are asymmetric unless you give --sym"},
           {{"--batch-size", "--batch"}, "use --set tune.batch=N"},
           {{"--lr", "--learning-rate"}, "use --set tune.rate=X"},
           {{"--iters", "--epochs"}, "use --steps"},
           {{"--output-dir", "--save", "-o"}, "use --out"},
           {{"--task", "--tasks"}, "run vqround eval --task on the output"},
           {{"--resume"}, "a run resumes when the same command is given again"}}};
}

}  // namespace vqround
