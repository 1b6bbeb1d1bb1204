#pragma once

#include <functional>

#include "files/json.h"
#include "vqround/quantize.h"

// A ladder is a folder with one model in several of llama.cpp's types. Each type is a run of its own, and the work
// directory gives them what they share.

namespace vqround {

/// Whether `types`, the value of --type, asks for a ladder: as a list, as "all", or because `out` holds one.
bool asks_for_ladder(const std::string& types, const std::filesystem::path& out);

/// What each of those types would take. Throws InputError for a name that is no type, or a file that cannot be made.
std::vector<Plan> plan_ladder(const QuantizeRequest& request, const std::string& types);

/// Fetches all that the ladder would read.
void download_ladder(const QuantizeRequest& request, const std::string& types);

/// Makes each file that the folder lacks, and calls `report` with the record of each that was asked for. Returns the
/// command that uploads the folder.
std::string quantize_ladder(const QuantizeRequest& request, const std::string& types,
                            const std::function<void(const Json&)>& report);

}  // namespace vqround
