#include <memory>

#include "base/strings.h"
#include "command.h"
#include "files/text_file.h"
#include "plan/locate.h"
#include "tokenizer/tokenizer.h"

namespace vqround {

Command tokenize_command() {
  const auto model = std::make_shared<std::string>();
  const auto file = std::make_shared<std::string>();
  std::vector<Flag> flags = {model_flag(*model),
                             {"--file", "FILE", "Plain text, up to 256 MB; /dev/stdin reads a pipe",
                              [file](const std::string& value) { *file = value; }, Flag::Kind::required}};

  const auto run = [model, file](const Shared& shared) {
    constexpr size_t longest = 256'000'000;
    const Tokenizer tokenizer = Tokenizer::load(locate_any_model(*model, ModelFiles::tokenizer));
    std::string ids;
    for (const int32_t id : tokenizer.encode(read_text(*file, longest))) {
      if (!ids.empty()) ids += shared.json ? ',' : ' ';
      ids += std::to_string(id);
    }
    print(shared.json ? strfmt("{{\"ids\":[{}]}}\n", ids) : ids + "\n");
  };
  return {"tokenize", "Print a file's token ids, with the model's special tokens",
          flags,      R"(MODEL may also be a GGUF file.

Example:
  vqround tokenize --model opt-125m --file notes.txt --json)",
          run,        {{{"--text", "--prompt"}, "pipe the text to --file /dev/stdin"}}};
}

}  // namespace vqround
