#include <memory>
#include <utility>

#include "command.h"

namespace vqround {

Command eval_command() {
  const auto request = std::make_shared<EvalRequest>();
  const std::vector<std::string> usual = std::exchange(request->data, {});
  std::vector<Flag> flags = {
      model_flag(request->model),
      {"--data", "DATA", "Text to score; may be repeated [wikitext2]",
       [request](const std::string& value) { request->data.push_back(value); }, Flag::Kind::repeated},
      count_flag("--seqlen", "Tokens in a window; falls to the model's limit [2048]", request->seqlen),
      count_flag("--max-tokens", "Score only the first tokens of each text [all]", request->max_tokens),
      {"--reference", "MODEL", "Also measure KL and top-token agreement against this model",
       [request](const std::string& value) { request->reference = value; }}};

  const auto run = [request, usual](const Shared& shared) {
    request->device = shared.device;
    if (request->data.empty()) request->data = usual;
    for (const EvalResult& result : evaluate(*request)) shared.json ? print(json(result) + "\n") : print_eval(result);
  };
  return {"eval", "Measure perplexity, and KL against a reference model", flags,
          R"(DATA is wikitext2, c4, or a file of text, JSON, JSON Lines (each maybe gzipped) or Parquet.
wikitext2=FILE and c4=FILE apply that set's protocol to a local file.

Examples:
  vqround eval --model llama-7b --data wikitext2 --data c4
  vqround eval --model ./quantized --reference ./float --data notes.txt --seqlen 512 --max-tokens 8192)",
          run};
}

}  // namespace vqround
