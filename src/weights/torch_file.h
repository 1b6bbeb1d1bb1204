#pragma once

#include <filesystem>

#include "weights/file_image.h"
#include "weights/stored_tensor.h"

namespace vqround {

/// The tensors of a state dict that torch.save wrote, as a ZIP archive or in the format of PyTorch before 1.6.
///
/// Tensors that are contiguous and aligned stay in the mapped file; the others are copied.
/// Equal views of one storage, such as tied embeddings, share their bytes, and the distinct ones may add up to
/// copy_limit(). Nothing in the file is run: a pickle that names a callable that no state dict needs is refused.
StoredTensors read_torch_file(const std::filesystem::path& file);
StoredTensors parse_torch_file(const FileImage& image);

}  // namespace vqround
