#pragma once

#include <string>

#include "files/json.h"

namespace vqround {

/// What this machine offers a run on the device that `device_name` selects, and how the self-check went there.
/// docs/reference.md lists the fields. It holds no path, no name of a user or a machine, and no token.
Json diagnose(const std::string& device_name);

}  // namespace vqround
