#include "export/gguf/files.h"

#include "weights/gguf_folder.h"
#include "weights/gguf_split.h"

namespace vqround {

void write_gguf_files(const std::string& name, const GgufKeys& keys, const std::vector<GgufTensor>& tensors,
                      const Output& output, const std::filesystem::path& folder) {
  if (has_gguf_extension(output.path)) return write_gguf(folder / gguf_file, keys, tensors);
  const std::filesystem::path named = folder / name;
  if (write_gguf_parts(named, keys, tensors, output.split_size > 0 ? output.split_size : usual_split_size).size() > 1)
    return;
  rename(named, folder / gguf_file);
  std::error_code no_links;  // Some file systems have none, and the model is whole without it.
  // A symbolic link would dangle once `lms import` has moved it.
  create_hard_link(folder / gguf_file, named, no_links);
}

}  // namespace vqround
