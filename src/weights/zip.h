#pragma once

#include <map>
#include <string_view>

#include "weights/file_image.h"

namespace vqround {

/// The members of a ZIP or ZIP64 archive by name; the names point into `archive`.
///
/// Stored members, which are all that torch.save writes, stay where they lie: archive libraries do not tell that
/// place. Deflated members are unpacked into memory, up to copy_limit() in all. As with a mapped safetensors file,
/// no checksum is verified.
std::map<std::string_view, FileImage> zip_members(const FileImage& archive);

}  // namespace vqround
