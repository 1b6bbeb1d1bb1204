#include "pipeline/report.h"

#include "base/errors.h"
#include "files/atomic.h"
#include "files/file.h"
#include "report/page.h"

namespace vqround {

void write_report(const std::vector<std::filesystem::path>& folders, const std::filesystem::path& file) {
  constexpr size_t most_runs = 256;
  if (folders.size() > most_runs) refuse("a report takes at most {} runs, not {}", most_runs, folders.size());
  std::error_code ignored;
  if (is_regular_file(file, ignored)) {
    const MappedFile old(file);
    const std::string_view start = as_text(old.bytes()).substr(0, 1024);
    if (!start.empty() && start.find(R"(name="generator" content="vqround")") == std::string_view::npos) {
      refuse("--out {} exists and is not a report of vqround's: choose another", quote(file));
    }
  }
  std::vector<RunFiles> runs;
  runs.reserve(folders.size());
  for (const std::filesystem::path& folder : folders) runs.push_back(read_run(folder));
  const std::string page = report_page(runs);
  StagedOutput staged(file, true, StagedOutput::Kind::file);
  write_file(staged.path(), page);
  staged.commit();
}

}  // namespace vqround
