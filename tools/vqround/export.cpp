#include <memory>

#include "base/strings.h"
#include "command.h"

namespace vqround {

Command export_command() {
  const auto folder = std::make_shared<std::string>();
  const auto output = std::make_shared<Output>();
  std::vector<Flag> flags = {{"--model", "DIR", "A folder that quantize wrote, in compressed-tensors or gptq format",
                              [folder](const std::string& value) { *folder = value; }, Flag::Kind::required},
                             {"--out", "PATH", "A folder, or a file if it ends in .gguf",
                              [output](const std::string& value) { output->path = value; }, Flag::Kind::required}};
  for (Flag& flag : format_flags(*output, Flag::Kind::required)) flags.push_back(std::move(flag));

  const auto run = [folder, output](const Shared& shared) {
    const ExportResult result = export_model(*folder, *output);
    if (shared.json) return print(json(result) + "\n");
    print(strfmt("wrote {}\n", result.path.string()));
    print_runtimes(result.runtimes);
  };
  return {
      "export",
      "Write a quantized model in another format",
      flags,
      R"(Examples:
  vqround export --model ./quantized --format gguf --out quantized.gguf
  vqround export --model ./quantized --format compressed-tensors --widen --out for-vllm)",
      run,
      {{{"--bits", "--group-size", "--sym"}, "the grid is fixed by vqround quantize, and export keeps its values"}}};
}

}  // namespace vqround
