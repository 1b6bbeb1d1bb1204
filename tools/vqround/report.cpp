#include "pipeline/report.h"

#include <memory>
#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "command.h"
#include "files/json.h"

namespace vqround {

Command report_command() {
  const auto folders = std::make_shared<std::vector<std::filesystem::path>>();
  const auto file = std::make_shared<std::string>();
  const std::vector<Flag> flags = {
      {"DIR", "", "Folders that quantize wrote", [folders](const std::string& value) { folders->emplace_back(value); },
       Flag::Kind::operands},
      {"--out", "FILE", "The page to write; an earlier report there is replaced",
       [file](const std::string& value) { *file = value; }, Flag::Kind::required}};

  const auto run = [folders, file](const Shared& shared) {
    write_report(*folders, *file);
    print(shared.json ? json_line({{"out", *file}, {"runs", folders->size()}}) + "\n" : strfmt("wrote {}\n", *file));
  };
  return {"report",
          "Draw one run or several as a self-contained HTML page",
          flags,
          R"(Runs that differ only in -k and -d also get a table and a plot over both.

Examples:
  vqround report ./quantized --out report.html
  vqround report opt-125m-w3-* --out sweep.html)",
          run,
          {{{"--model"}, "give the folders without a flag"}}};
}

}  // namespace vqround
